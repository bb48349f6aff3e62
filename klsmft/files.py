"""Reading text as people save it, and writing files so that nothing is lost."""

import codecs
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from klsmft.errors import InputError, TooLargeError
from klsmft.memory import format_bytes

PathLike = str | os.PathLike[str]

# The UTF-32 marks begin with the UTF-16 ones, so they come first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: PathLike, max_bytes: int, encoding: str | None = None) -> str:
    """The file's text, with ``\\n`` for line ends and no byte-order mark.

    Unless ``encoding`` is given, UTF-8, UTF-16 and UTF-32 are recognised and anything else is read
    as Windows-1252. Digits and ASCII letters are the same in every legacy code page, so a wrong
    guess can garble a name or a comment but not a number.
    """
    try:
        with open(os.path.expanduser(path), "rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise TooLargeError(f"{path} is larger than the limit of {format_bytes(max_bytes)}")
    try:
        text = data.decode(encoding or _encoding_of(data))
    except (UnicodeError, LookupError) as error:
        raise InputError(f"cannot read {path} as text ({error}): save it as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    if even.count(0) > len(even) / 2:
        return "utf-16-be"
    for encoding in ("utf-8", "cp1252"):
        try:
            data.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"


def check_writable(path: PathLike) -> Path:
    """Fail now, rather than after a long calculation, if ``path`` cannot be written."""
    target = _target(path)
    _reserve_beside(target, path).unlink()
    return target


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces ``path`` only once complete."""
    target = _target(path)
    scratch = _reserve_beside(target, path)
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def _target(path: PathLike) -> Path:
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if os.fspath(path).endswith(("/", os.sep)):
        raise InputError(f"cannot write {path}: it names a folder")
    if os.path.lexists(target) and not (target.is_file() and os.access(target, os.W_OK)):
        reason = "it is read-only" if target.is_file() else "it is not an ordinary file"
        raise InputError(f"cannot write {path}: {reason}")
    return target


def _reserve_beside(target: Path, shown: PathLike) -> Path:
    scratch = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.part{target.suffix}")
    try:
        scratch.touch(exist_ok=False)
    except OSError as error:
        raise InputError(f"cannot write {shown}: {error.strerror}") from None
    return scratch
