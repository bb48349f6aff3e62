"""The ``klsmft`` command: arguments in, tables and files out.

A command reaches the library as ``km.solve``, which is imported on first use, and imports anything
else inside its function. So ``--help`` waits for neither JAX nor SymPy, and no command waits for a
library that it does not use.
"""

import _thread
import contextlib
import gc
import logging
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any

from klsmft.cli.encoding import print_in_any_encoding
from klsmft.errors import ConvergenceError, InputError

NO_ANSWER, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. A foreseen failure is one line on stderr.

    Without ``arguments`` it reads the command line, and assumes that it owns the process: it tunes
    the garbage collector, and exits at once on Ctrl-C.
    """
    print_in_any_encoding()
    if arguments is not None:
        return _reporting_failure(list(arguments))
    sys.unraisablehook = _repeat_lost_interrupt
    # JAX and SymPy make a million lasting objects, which are not worth searching for garbage.
    gc.set_threshold(100_000)
    status = _reporting_failure(sys.argv[1:])
    if status == INTERRUPTED:
        # A compilation goes on in its own thread, and would crash in an orderly shutdown.
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(status)
    gc.freeze()
    return status


def _reporting_failure(arguments: list[str]) -> int:
    """Run the command, and turn each warning or foreseen error into one line on stderr."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            status = _run(arguments)
    except InputError as error:
        _say("error", error)
        return BAD_INPUT
    except (ConvergenceError, OSError, MemoryError) as error:
        _say("error", str(error) or "out of memory: ask for less at once")
        return NO_ANSWER
    except (KeyboardInterrupt, ImportError, RuntimeError) as error:
        # An interrupt during an import can arrive wrapped in one of the other two.
        if not any(isinstance(e, KeyboardInterrupt) for e in (error, error.__cause__)):
            raise
        status = INTERRUPTED
    if status == INTERRUPTED:
        print("klsmft: interrupted", file=sys.stderr)
    return status


def _run(arguments: list[str]) -> int:
    from klsmft.cli.app import UsageError, app
    from klsmft.files import READING

    READING.setLevel(logging.INFO)
    READING.addHandler(notes := _ReadingNotes())
    try:
        return app(arguments or ["--help"], prog_name="klsmft", standalone_mode=False) or 0
    except UsageError as error:
        message = error.format_message().rstrip(".")
        if message.startswith("No such option"):
            message += "; a parameter of the model is given as --set NAME=VALUE"
        raise InputError(message) from None
    finally:
        READING.removeHandler(notes)
        READING.setLevel(logging.NOTSET)


class _ReadingNotes(logging.Handler):
    """Prints what was read from each file, once."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (text := " ".join(record.getMessage().split())) not in self._said:
            self._said.add(text)
            print(text, file=sys.stderr)


def _repeat_lost_interrupt(lost: Any) -> None:
    """Raise a Ctrl-C again if Python has dropped it.

    That happens when it lands in a callback of the garbage collector, and JAX installs one.
    """
    if issubclass(lost.exc_type, KeyboardInterrupt):
        threading.Timer(0.01, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(lost)


def _say(kind: str, message: object) -> None:
    print(f"klsmft: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
