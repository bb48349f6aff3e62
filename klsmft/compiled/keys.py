"""The name of a piece of compiled code: a digest of all that it depends on."""

import contextlib
import functools
import hashlib
import os
import platform
import sys
from pathlib import Path
from types import FunctionType

import jax
import jaxlib
import numpy as np
import sympy

from klsmft.version import LOADED_AT, LOADED_FROM

_PACKAGE = Path(__file__).parent.parent


def key_of(*parts: object) -> str | None:
    """A key that is the same in each process that would compile the same code with JAX.

    It is None if the code must not be kept.
    """
    # A cache that the user gave JAX replaces ours: what JAX loads cannot be saved again.
    chosen = jax.config.values
    if chosen["jax_compilation_cache_dir"] or not chosen["jax_enable_compilation_cache"]:
        return None
    settings = repr([os.environ.get("XLA_FLAGS"), sorted(chosen.items())])
    return key_without_jax(jax.__version__, jaxlib.__version__, sympy.__version__, settings, parts)


def key_without_jax(*parts: object) -> str | None:
    """As `key_of`, for code that does not depend on JAX or its settings."""
    if (source := _source()) is None:
        return None
    try:
        text = repr([source, sys.version, np.__version__, _processor(), _plain(parts)])
    except LookupError:
        return None
    return hashlib.sha256(text.encode()).hexdigest()


def _plain(part: object) -> object:
    """The part as numbers and text. Any other object needs a ``fingerprint``, or it raises."""
    if part is None or isinstance(part, int | float | str):
        return part
    if isinstance(part, tuple | list):
        return list(map(_plain, part))
    if isinstance(part, FunctionType) and part.__module__.startswith("klsmft."):
        return f"{part.__module__}.{part.__qualname__}"
    if (fingerprint := getattr(part, "fingerprint", None)) is None:
        raise LookupError(part)
    return [type(part).__qualname__, _plain(fingerprint)]


def _source() -> str | None:
    """A digest of the package; None if it has changed since this process began to read it.

    Modules are imported on first use, so a process may then be running a mixture of two versions.
    """
    try:
        digest, stamps = _first_reading()
        marker = _PACKAGE / "version.py"  # another package may be moved or linked into place whole
        same_package = (os.path.realpath(marker), marker.stat().st_ino) == LOADED_FROM
        unchanged = same_package and _stamps() == stamps
    except OSError:
        return None
    old_enough = all(max(times) <= LOADED_AT for _, _, *times in stamps.values())
    return digest if stamps and unchanged and old_enough else None


def _stamps() -> dict[str, tuple[int, int, float, float]]:
    """Each source file's inode, size and times, which change if it is edited or replaced."""
    stamps = {}
    for folder, subfolders, names in os.walk(_PACKAGE):
        subfolders[:] = [name for name in subfolders if name != "__pycache__"]
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            status = os.stat(path)
            stamps[path] = status.st_ino, status.st_size, status.st_mtime, status.st_ctime
    return stamps


@functools.cache
def _first_reading() -> tuple[str, dict[str, tuple[int, int, float, float]]]:
    """The digest of the source and its `_stamps`, as they were when first asked for."""
    digest, stamps = hashlib.sha256(), _stamps()
    for path in sorted(stamps):
        digest.update(Path(path).read_bytes() + b"\0")
    return digest.hexdigest(), stamps


@functools.cache
def _processor() -> list[str]:
    """What identifies this processor's instruction set.

    The nodes of a computing cluster share a home folder, and so a cache, but may differ in that.
    """
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        wanted = ("model name", "flags", "Features", "CPU part")
        if described := [line for line in first if line.startswith(wanted)]:
            return described
    return [platform.node(), platform.machine(), platform.processor()]
