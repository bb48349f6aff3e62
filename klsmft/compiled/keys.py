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

from klsmft.version import LOADED_AT

_PACKAGE = Path(__file__).parent.parent


def key_of(*parts: object) -> str | None:
    """The same in each process that would compile the same code. None if it must not be kept."""
    # A cache that the user gave JAX replaces ours: what JAX loads cannot be saved again.
    chosen = jax.config.values
    if chosen["jax_compilation_cache_dir"] or not chosen["jax_enable_compilation_cache"]:
        return None
    if (source := _source()) is None:
        return None
    libraries = [library.__version__ for library in (jax, jaxlib, np, sympy)]
    settings = [os.environ.get("XLA_FLAGS"), sorted(chosen.items())]
    try:
        text = repr([source, sys.version, libraries, settings, _processor(), _plain(parts)])
    except LookupError:
        return None
    return hashlib.sha256(text.encode()).hexdigest()


def _plain(part: object) -> object:
    """Numbers and text in place of an object. One that is no such thing needs a ``fingerprint``."""
    if part is None or isinstance(part, int | float | str):
        return part
    if isinstance(part, tuple | list):
        return list(map(_plain, part))
    if isinstance(part, FunctionType) and part.__module__.startswith("klsmft."):
        return f"{part.__module__}.{part.__qualname__}"
    if (fingerprint := getattr(part, "fingerprint", None)) is None:
        raise LookupError(part)
    return [type(part).__qualname__, _plain(fingerprint)]


@functools.cache
def _source() -> str | None:
    """A digest of the package; None if it has been edited since this process began to read it."""
    digest, paths = hashlib.sha256(), sorted(_PACKAGE.rglob("*.py"))
    try:
        for path in paths:
            digest.update(path.read_bytes() + b"\0")
        unchanged = all(max(s.st_mtime, s.st_ctime) <= LOADED_AT for s in map(os.stat, paths))
    except OSError:
        return None
    return digest.hexdigest() if paths and unchanged else None


@functools.cache
def _processor() -> list[str]:
    """The nodes of a cluster share a home folder, but not their instruction sets."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        wanted = ("model name", "flags", "Features", "CPU part")
        if described := [line for line in first if line.startswith(wanted)]:
            return described
    return [platform.node(), platform.machine(), platform.processor()]
