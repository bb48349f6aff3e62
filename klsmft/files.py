"""Reading text as people save it, and writing files so that nothing is lost."""

import codecs
import errno
import gzip
import io
import logging
import os
import re
import secrets
import shutil
import stat
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from klsmft.errors import InputError, TooLargeError, warn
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
"""The most spaces in a row that a text file may have."""
READING = logging.getLogger("klsmft.reading")

_DESCRIPTOR = re.compile(r"(/dev|(?P<process>/proc/\d+)(/task/\d+)?)/fd/(?P<number>[0-9]{1,9})")
_MAX_LINKS = 40

WORKBOOK = "a workbook"
_SIGNATURES = {
    rb"(?s)PK\x03\x04(.{26}mimetype.{,64}opendocument\.spreadsheet|.*xl/workbook\.)": WORKBOOK,
    rb"(?s)\xd0\xcf\x11\xe0.*(W\0o\0r\0k\0b|B)\0o\0o\0k\0": WORKBOOK,
    rb"(?s)\xd0\xcf\x11\xe0|PK\x03\x04.*(word/document|opendocument\.text)|\{\\rtf": (
        "a word processor's document, or a workbook with a password"
    ),
    rb"(?s)\x93NUMPY|PK\x03\x04.{26}\w+\.npy": "a NumPy file",
    rb"PK\x03\x04|\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd": "an archive",
    rb"(?s).{257}ustar[\0 ]": "a tar archive",
    rb"BAM\x01|\x26\xfc\x8f\x88": "a BAM or bigWig file: convert it to bedGraph",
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
    """Whether the encoding is a guess at a legacy code page, which is sure only for ASCII."""

    def warn_if_garbled(self, names: Iterable[str]) -> None:
        """Warn if the encoding was guessed, and one of these names from the file is not ASCII."""
        if self.guessed and (name := next((x for x in names if not x.isascii()), None)):
            message = (
                f"{self.path}: the encoding was guessed to be Windows-1252. If {name!r:.40} is "
                "garbled, save the file as UTF-8"
            )
            warn(message)


def expand_home(path: PathLike) -> Path:
    """The path with the home folder in place of a leading ``~``."""
    expanded = os.path.expanduser(path)
    if expanded.partition(os.sep)[0] == "~":
        raise InputError(f"cannot find {path}: this user has no home folder, so give the full path")
    return Path(expanded)


def read_bytes(path: PathLike, max_bytes: int) -> bytes:
    """The whole file, unpacked if it is gzipped. The limit holds for the unpacked size too."""
    try:
        with expand_home(path).open("rb") as file:
            data = _up_to(max_bytes, file, f"{path} is")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        data = _up_to(max_bytes, gzip.GzipFile(fileobj=io.BytesIO(data)), f"{path}, unpacked, is")
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path}: the gzip archive is damaged ({error})") from None
    return data


def _up_to(max_bytes: int, file: io.BufferedIOBase, subject: str) -> bytes:
    """Read the file, or refuse it if it has more than ``max_bytes``.

    It is read in pieces, since `read` reserves all the memory that it is asked for.
    """
    data = bytearray()
    while len(data) <= max_bytes and (piece := file.read(2**20)):
        data += piece
    if len(data) > max_bytes:
        raise TooLargeError(f"{subject} larger than the limit of {format_bytes(max_bytes)}")
    return bytes(data)


def stem_of(path: PathLike) -> str:
    """The file's name without ``.gz`` and without its suffix."""
    return Path(Path(path).name.removesuffix(".gz")).stem


def report_reading(path: PathLike, what: str) -> None:
    """Say what was taken from a file. The command prints this, and in Python it is logged."""
    READING.info("read %s: %s", path, what)


def binary_kind(data: bytes) -> str | None:
    """The kind of binary file that this is, for a message; None if it is not recognised."""
    return next((kind for start, kind in _SIGNATURES.items() if re.match(start, data)), None)


def read_text(path: PathLike, max_bytes: int, encoding: str | None = None) -> Text:
    """Read and `decode` a file."""
    return decode(read_bytes(path, max_bytes), path, encoding)


def decode(data: bytes, path: PathLike, encoding: str | None = None) -> Text:
    """The text of a file's bytes.

    Without an ``encoding``, UTF-8, UTF-16 and UTF-32 are recognised. Anything else is read as
    Windows-1252, or failing that as Latin-1.
    """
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


def check_writable(path: PathLike, *, or_stream: bool = False) -> Path:
    """Fail now, rather than after a long calculation, if ``path`` cannot be written.

    ``or_stream`` allows a stream such as a pipe. That suits a result, but not a checkpoint, which
    is replaced and read back. Returns the path with its links resolved.
    """
    with _naming_failure(path):
        if not or_stream or (stream := stream_of(path)) is None:
            _reserve_beside(_target(path)).unlink()
        elif isinstance(stream, int):
            os.write(stream, b"")  # fails unless it is open for writing
        elif not os.access(stream, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only")
        return Path(os.path.realpath(expand_home(path)))


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces ``path`` only once complete."""
    with _naming_failure(path):
        target = _target(path)
        scratch = _reserve_beside(target)
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                with suppress(OSError, AttributeError):  # not one of our groups, or on Windows
                    os.chown(scratch, -1, target.stat().st_gid)
                shutil.copymode(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def write_bytes(path: PathLike, data: bytes) -> None:
    """Replace a file atomically, or add to a stream."""
    with _naming_failure(path):
        if (stream := stream_of(path)) is None:
            with atomic_path(path) as scratch:
                scratch.write_bytes(data)
            return
        for printed in filter(None, (sys.stdout, sys.stderr)):
            printed.flush()
        # A descriptor is written where it stands, so the shell's > and >> keep their meanings.
        is_descriptor = isinstance(stream, int)
        with open(stream, "wb" if is_descriptor else "ab", closefd=not is_descriptor) as file:
            file.write(data)


def write_text(path: PathLike, text: str) -> None:
    """`write_bytes` for UTF-8 text."""
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def stream_of(path: PathLike) -> int | Path | None:
    """The stream that a path leads to, or None for an ordinary file.

    One that this process has open, such as ``/dev/stdout``, is given as its file descriptor. A
    named pipe, a device or another process's descriptor is given as its path.
    """
    place = expand_home(path)
    # Links are followed one by one: the last would lead to the file that the shell redirected to.
    for _ in range(_MAX_LINKS):
        place = Path(os.path.realpath(place.parent), place.name)
        if named := _DESCRIPTOR.fullmatch(str(place)):
            ours = named["process"] is None or named["process"] == os.path.realpath("/proc/self")
            return int(named["number"]) if ours else place
        if not os.path.islink(place):
            break
        place = place.parent / place.readlink()
    with suppress(OSError):
        status = place.stat()
        if stat.S_ISFIFO(status.st_mode) or stat.S_ISCHR(status.st_mode):
            return place
        for descriptor in (1, 2):  # as in `--csv all.csv >> all.csv`
            if status.st_ino and os.path.samestat(status, os.fstat(descriptor)):
                return descriptor
    return None


@contextmanager
def _naming_failure(path: PathLike) -> Iterator[None]:
    """Turn an `OSError` into an `InputError` that names the path."""
    try:
        yield
    except OSError as error:
        reason = "it is not open for writing" if error.errno == errno.EBADF else error.strerror
        raise InputError(f"cannot write {path}: {reason or error}") from None


def _target(path: PathLike) -> Path:
    """The ordinary, writable file that the path leads to. It need not exist yet."""
    target = Path(os.path.realpath(expand_home(path)))
    if os.fspath(path).endswith(("/", os.sep)):
        raise InputError(f"cannot write {path}: it names a folder")
    if stream_of(path) is not None:
        raise InputError(f"cannot write {path}: it is a stream, and this needs an ordinary file")
    if os.path.lexists(target) and not (target.is_file() and os.access(target, os.W_OK)):
        reason = "it is read-only" if target.is_file() else "it is not an ordinary file"
        raise InputError(f"cannot write {path}: {reason}")
    return target


def _reserve_beside(target: Path) -> Path:
    """Create a scratch file in the target's folder.

    If the target exists it may be private, so then only the user can read the scratch file.
    """
    scratch = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.part{target.suffix}")
    scratch.touch(0o600 if target.exists() else 0o666, exist_ok=False)
    return scratch
