"""The user's cache folder. If anything goes wrong with it, the code is just compiled again.

An entry is machine code, so it is read only if it belongs to this user, nobody else can write it,
and its checksum holds. Windows does not tell Python the owner of a file, so there the folder has to
lie in the user's profile, which Windows keeps private. An entry is replaced in one step, so
processes need no lock.
"""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import platformdirs

MAX_BYTES = 500_000_000
"""Beyond this, the entries that were used longest ago are removed."""

_SUFFIX = ".klsmft-code"


def folder() -> Path | None:
    """Where compiled code is kept; None if there is no cache."""
    return place if isinstance(place := folder_or_reason(), Path) else None


def folder_or_reason() -> Path | str:
    """Where compiled code is kept, or a sentence that says why there is no cache."""
    chosen = os.environ.get("KLSMFT_CACHE", "").strip()
    if chosen.lower() in ("off", "0", "no", "false", "none"):
        return "The cache is switched off by KLSMFT_CACHE."
    try:  # without a home folder platformdirs raises, or in older releases leaves the ~ in place
        place = Path(chosen or platformdirs.user_cache_path("klsmft")).expanduser()
        if os.name != "posix" and not place.resolve().is_relative_to(Path.home().resolve()):
            return (
                f"There is no cache: on Windows it must lie in {Path.home()}, and {place} does not."
            )
    except (RuntimeError, KeyError, OSError):
        return "There is no cache, for lack of a home folder: KLSMFT_CACHE can name another."
    return place


def load(key: str) -> bytes | None:
    """What was saved under this key, if it is there and whole."""
    if (place := folder()) is None:
        return None
    path = place / (key + _SUFFIX)
    try:
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            if not _is_private(status) or status.st_size > MAX_BYTES:
                return None
            checksum, data = file.read(32), file.read()
    except (OSError, MemoryError):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return data if checksum == _checksum(key, data) else None


def save(key: str, data: bytes) -> None:
    """Keep the data, if the folder can take it."""
    if (place := folder()) is None:
        return
    with contextlib.suppress(OSError):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        handle, scratch = tempfile.mkstemp(_SUFFIX, "part-", place)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, data) + data)
            os.replace(scratch, place / (key + _SUFFIX))
        finally:
            Path(scratch).unlink(missing_ok=True)
        shrink_to(MAX_BYTES)


def entries() -> dict[Path, int]:
    """The size of each entry, most recently used first. Other files in the folder are left out."""
    found = []
    for path in place.glob("*" + _SUFFIX) if (place := folder()) else ():
        with contextlib.suppress(OSError):  # another process may just have removed it
            status = path.stat()
            found.append((status.st_mtime, path, status.st_size))
    return {path: size for _, path, size in sorted(found, reverse=True)}


def shrink_to(limit: int) -> None:
    """Remove the oldest entries, until no more than this many bytes are left."""
    total = 0
    for path, size in entries().items():
        total += max(size, 1)
        if total > limit:
            path.unlink(missing_ok=True)


def _checksum(key: str, data: bytes) -> bytes:
    digest = hashlib.sha256(key.encode())
    digest.update(data)
    return digest.digest()


def _is_private(status: os.stat_result) -> bool:
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
