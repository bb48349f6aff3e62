"""Printing where the encoding lacks some characters, as it does in a pipe on Windows."""

import codecs
import io
import sys

SPELL_OUT = "klsmft.spell_out"
"""The name of an error handler for ``str.encode``."""

_IN_ASCII = {
    "±": "+/-",
    "×": "x",
    "−": "-",
    "→": "->",
    "∞": "inf",
    "≤": "<=",
    "≥": ">=",
    "…": "...",
    "²": "^2",
    "ω": "omega",
}


def print_in_any_encoding() -> None:
    """Have stdout and stderr spell out the characters that they cannot encode."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL_OUT)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    r"""A mathematical sign as it is typed in ASCII, and any other character as its escape.

    >>> "1 ± 2, λ".encode("ascii", SPELL_OUT)
    b'1 +/- 2, \\u03bb'
    """
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = error.object[error.start : error.end].translate(str.maketrans(_IN_ASCII))
    return lacking.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(SPELL_OUT, _spell_out)
