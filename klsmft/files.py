"""Reading text as people save it, and writing files so that nothing is lost."""

import codecs
import os
import re
import secrets
import shutil
import warnings
from collections.abc import Iterable, Iterator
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

MAX_BLANKS = 10_000

WORKBOOK = "a workbook"
_SIGNATURES = {
    rb"(?s)PK\x03\x04(.{26}mimetype.{,64}opendocument\.spreadsheet|.*xl/workbook\.)": WORKBOOK,
    rb"(?s)\xd0\xcf\x11\xe0.*(W\0o\0r\0k\0b|B)\0o\0o\0k\0": WORKBOOK,
    rb"(?s)\xd0\xcf\x11\xe0|PK\x03\x04.*(word/document|opendocument\.text)|\{\\rtf": (
        "a word processor's document, or a workbook with a password"
    ),
    rb"(?s)\x93NUMPY|PK\x03\x04.{26}\w+\.npy": "a NumPy file",
    rb"PK\x03\x04|\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "an archive",
    rb"\x89HDF|CDF[\x01\x02\x05]": "an HDF5 or netCDF file",
    rb"MATLAB \d\.\d MAT": "a MATLAB file",
    rb"PAR1\x15|ARROW1": "a Parquet or Arrow file",
    rb"SQLite format": "an SQLite database",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"%PDF-": "a PDF",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*": "a picture",
}


class Text(str):
    """A file's text, with ``\\n`` for line ends and no byte-order mark."""

    path: PathLike
    guessed: bool
    """Whether it was in a legacy code page. Those agree on digits and ASCII letters alone."""

    def warn_if_garbled(self, names: Iterable[str]) -> None:
        """For the words of the file that a result keeps."""
        if self.guessed and (name := next((x for x in names if not x.isascii()), None)):
            message = (
                f"{self.path}: the encoding was guessed to be Windows-1252. If {name!r:.40} is "
                "garbled, save the file as UTF-8"
            )
            warnings.warn(message, stacklevel=3)


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    """The whole file, if it is within the limit."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise TooLargeError(f"{path} is larger than the limit of {format_bytes(max_bytes)}")
    return data


def binary_kind(data: bytes) -> str | None:
    """What a file that is not text is, if that can be told."""
    return next((kind for start, kind in _SIGNATURES.items() if re.match(start, data)), None)


def read_text(path: PathLike, max_bytes: int, encoding: str | None = None) -> Text:
    """Read and `decode` a file."""
    return decode(read_bytes(path, max_bytes), path, encoding)


def decode(data: bytes, path: PathLike, encoding: str | None = None) -> Text:
    """UTF-8, UTF-16 and UTF-32 are recognised, and anything else is read as Windows-1252."""
    if kind := binary_kind(data):
        raise InputError(f"{path} is not a text file, but {kind}")
    used = encoding or _encoding_of(data)
    try:
        text = data.decode(used)
    except (UnicodeError, LookupError) as error:
        if encoding is not None or b"\0" not in data:
            raise InputError(f"cannot read {path} as text ({error}): save it as UTF-8") from None
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    found = Text(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"))
    if blanks := re.search(rf"(?<! ) {{{MAX_BLANKS + 1}}}", found):
        line = found.count("\n", 0, blanks.start()) + 1
        raise TooLargeError(f"{path}: line {line} has more than {MAX_BLANKS:,} spaces in a row")
    found.path, found.guessed = path, encoding is None and not used.startswith("utf")
    return found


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
