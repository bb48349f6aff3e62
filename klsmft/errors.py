"""What klsmft raises and warns of. Every message names the cause and, where it can, the remedy."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """An argument or a file that klsmft cannot use. It is a `ValueError`."""


class TooLargeError(InputError):
    """A request beyond a stated limit, or beyond this machine's memory. It is an `InputError`."""


class ConvergenceError(RuntimeError):
    """A calculation that ended without a trustworthy answer. It is a `RuntimeError`.

    With ``on_failure="mark"``, `solve` gives NaN at such a point instead.
    """


class PhysicsWarning(UserWarning):
    """The number is computed correctly, but may not describe what you think it does.

    An example is a uniform steady state that is unstable to ordering. It is a `UserWarning`.
    """


class StartWarning(PhysicsWarning):
    """Another initial state would lead to another steady state. It is a `PhysicsWarning`."""


class RoundOffWarning(PhysicsWarning):
    """A result, such as the flux, is a difference so small that round-off spoils it."""


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """Give a warning that points at the user's own line, however deep in klsmft it arises."""
    frame, level = sys._getframe(), 1
    ours = "klsmft.", "functools"  # functools is the caller of a cached property
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def share_of_points(flags: Any, verb: str = "") -> str:
    """Text such as " (2 of 9 points)" for the flags that are set; empty for a single point."""
    several = flags is not None and flags.size > 1
    return f" ({flags.sum()} of {flags.size} points{verb})" if several else ""


def whole_number(name: str, value: object, least: int) -> int:
    """Return ``value`` as an int, if it is a whole number no smaller than ``least``."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {value!r}")
    return int(value)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among ``known``, with a guess at what was meant."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    guess = f"did you mean {folded[close[0]]!r}? " if close else ""
    return InputError(f"unknown {kind} {name!r}: {guess}(known: {', '.join(names) or 'none'})")


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put ``source``, such as a file's name, before any `InputError` that does not yet name it."""
    try:
        yield
    except InputError as error:
        if source is None or str(error).removeprefix("cannot read ").startswith(str(source)):
            raise
        raise type(error)(f"{source}: {error}") from None
