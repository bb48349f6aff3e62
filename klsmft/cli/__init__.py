"""Arguments in, tables and files out.

A command imports what it calculates with inside its function, so that ``--help`` waits for neither
JAX nor SymPy, and no command waits for a library that it does not use.
"""

import sys
import warnings
from collections.abc import Sequence

from klsmft.errors import ConvergenceError, InputError

NO_ANSWER, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. A foreseen failure is one line on stderr."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            status = _run(list(sys.argv[1:] if arguments is None else arguments))
    except InputError as error:
        _say("error", error)
        return BAD_INPUT
    except (ConvergenceError, OSError, MemoryError) as error:
        _say("error", str(error) or "out of memory: ask for less at once")
        return NO_ANSWER
    except KeyboardInterrupt:
        status = INTERRUPTED
    if status == INTERRUPTED:
        print("klsmft: interrupted", file=sys.stderr)
    return status


def _run(arguments: list[str]) -> int:
    from klsmft.cli.app import UsageError, app

    try:
        return app(arguments or ["--help"], prog_name="klsmft", standalone_mode=False) or 0
    except UsageError as error:
        message = error.format_message().rstrip(".")
        if message.startswith("No such option"):
            message += "; a parameter of the model is given as --set NAME=VALUE"
        raise InputError(message) from None


def _say(kind: str, message: object) -> None:
    print(f"klsmft: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
