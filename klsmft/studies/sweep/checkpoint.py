"""The folder in which a sweep saves each batch as it finishes.

``settings.json`` says which sweep the folder belongs to. Every file appears whole or not at all,
so the sweep may be killed at any moment.
"""

import hashlib
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from klsmft.errors import InputError
from klsmft.files import PathLike, atomic_path, check_writable, expand_home, read_text, write_text
from klsmft.studies.sweep.batches import Arrays

_SETTINGS = "settings.json"
_OWNER = "settings_digest"
"""Each batch stores a hash of the settings and its own number, so that a stray file is ignored."""


class Checkpoint:
    """Opens or creates the folder, and refuses one that holds the results of other settings."""

    def __init__(self, folder: PathLike, settings: Mapping[str, Any]) -> None:
        self.folder = expand_home(folder)
        text = json.dumps(settings, indent=1, default=_fingerprint) + "\n"
        self._digest = hashlib.sha256(text.encode()).hexdigest()
        try:
            self.folder.mkdir(exist_ok=True)
            names = {path.name for path in self.folder.iterdir() if not path.name.startswith(".")}
        except OSError as error:
            raise InputError(f"cannot keep a checkpoint in {folder}: {error.strerror}") from None
        if names and _SETTINGS not in names:
            raise InputError(f"{folder} holds other files: a checkpoint needs a folder of its own")
        differences = self._differences(json.loads(text)) if names else []
        if differences and names != {_SETTINGS}:
            raise InputError(
                f"{folder} holds a sweep with other settings ({', '.join(differences)}): "
                "give the same ones, choose another name, or delete that folder"
            )
        if differences or not names:
            write_text(self.folder / _SETTINGS, text)
        check_writable(self.folder / _SETTINGS)

    def load(self, number: int) -> Arrays | None:
        """A saved batch, or None if it is missing or damaged and has to be calculated."""
        try:
            with self._path(number).open("rb") as file, np.load(file) as stored:
                arrays = dict(stored)
        except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return None
        return arrays if str(arrays.pop(_OWNER, "")) == f"{self._digest} {number}" else None

    def save(self, number: int, arrays: Arrays) -> None:
        """Store a finished batch, and delete its `unfinished` file."""
        owned: dict[str, Any] = {**arrays, _OWNER: f"{self._digest} {number}"}
        with atomic_path(self._path(number)) as scratch:
            np.savez(scratch, **owned)
        self.unfinished(number).unlink(missing_ok=True)

    def unfinished(self, number: int) -> Path:
        """Where a long simulation keeps its own checkpoint until its batch is saved."""
        return self.folder / f"unfinished-{number:06d}.npz"

    def _path(self, number: int) -> Path:
        return self.folder / f"batch-{number:06d}.npz"

    def _differences(self, wanted: dict[str, Any]) -> list[str]:
        """The names of the settings in which the folder differs from those ``wanted``."""
        path = self.folder / _SETTINGS
        try:
            found = json.loads(read_text(path, 10_000_000))
        except (json.JSONDecodeError, RecursionError):
            found = None
        if not isinstance(found, dict) or "format_version" not in found:
            raise InputError(f"{path} is damaged, or not from a sweep: choose another folder")
        return [name for name in {**wanted, **found} if wanted.get(name) != found.get(name)]


def _fingerprint(values: Any) -> Any:
    """An array as JSON for the settings: its numbers if they are few, and else their hash."""
    array = np.asarray(values)
    if array.size <= 100:
        return array.tolist()
    return f"{array.shape} sha256:{hashlib.sha256(array.astype('<f8').tobytes()).hexdigest()}"
