"""Telling the user, on stderr, how far a long calculation has got.

A calculation is a nest of *stages*, of which some know the fraction that is done. Nothing is said
for the first few seconds. After that a line is written now and then, so that a log stays short.
The variable KLSMFT_PROGRESS=off silences it.
"""

import contextlib
import functools
import inspect
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar

PATIENCE = 3.0
"""Seconds before the first line. The wait then doubles each time, up to `_LONGEST_WAIT`."""
_LONGEST_WAIT, _TICK = 60.0, 0.25

Report = Callable[[float], None]
Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")


@dataclass(eq=False)
class _Stage:
    what: str
    show: Callable[[float | None], object] | None = None
    """For the outermost stage, what to do with the fraction in place of writing a line."""
    expected: float = 0.0
    """A rough estimate of its duration in seconds, for when the fraction done is not known."""
    is_loop: bool = False
    began: float = field(default_factory=time.monotonic)
    done: float = 0.0
    said_at: float = 0.0
    """How long after it began the last line was written."""
    first: tuple[float, float] | None = None
    """How long after it began a fraction was first reported, and that fraction."""

    def report(self, done: float) -> None:
        self.done = done
        if done and not self.first:
            self.first = time.monotonic() - self.began, done

    def seconds_left(self, now: float) -> float:
        """Extrapolated from the pace since the first report.

        That leaves out the time for compiling, and any part that was resumed from a checkpoint.
        """
        wait, start = self.first if self.first and self.first[1] < self.done else (0.0, 0.0)
        return (now - self.began - wait) * (1 - self.done) / (self.done - start)


_stages: list[_Stage] = []
_watcher = threading.Thread()


@contextlib.contextmanager
def working(
    what: str, show: Callable[[float | None], object] | None = None, expected: float = 0.0
) -> Iterator[Report]:
    """Run the block as a stage. It yields a function to call with the fraction done, if known.

    ``show`` and ``expected`` are as in `_Stage`.
    """
    global _watcher
    _stages.append(stage := _Stage(what, show, expected))
    try:
        if not _watcher.is_alive():
            _watcher = threading.Thread(target=_watch, name="klsmft progress", daemon=True)
            with contextlib.suppress(RuntimeError):  # the system refuses another thread
                _watcher.start()
        yield stage.report
    finally:
        # Remove inner loops too: after an exception, its traceback keeps their generators alive.
        for ended in [stage, *(x for x in list(_stages) if x.is_loop and x.began >= stage.began)]:
            _remove(ended)


def counted(what: str, items: Sequence[Item]) -> Iterator[Item]:
    """Yield the items, as an inner stage whose fraction done is the share already yielded."""
    if not _stages:
        yield from items
        return
    _stages.append(stage := _Stage(what, is_loop=True))
    for number, item in enumerate(items):
        stage.done = number / len(items)
        yield item
    _remove(stage)


def _remove(stage: _Stage) -> None:
    with contextlib.suppress(ValueError):  # another thread may have done so
        _stages.remove(stage)


def shows_progress(what: str) -> Callable[[Callable[Arguments, Item]], Callable[Arguments, Item]]:
    """A decorator that runs a public function as a stage.

    If the user passes ``progress=``, that function is called and no lines are written.
    """

    def decorate(function: Callable[Arguments, Item]) -> Callable[Arguments, Item]:
        reports = "progress" in inspect.signature(function).parameters

        @functools.wraps(function)
        def staged(*given: Any, **named: Any) -> Item:
            own = named.get("progress")
            with working(what, own and (lambda _: None)) as report:
                named |= {"progress": own or report} if reports else {}
                return function(*given, **named)

        return staged

    return decorate


def _watch() -> None:
    """The loop of the background thread."""
    while True:
        time.sleep(_TICK)
        with contextlib.suppress(OSError, ValueError):  # stderr may have been closed
            if (stages := list(_stages)) and not stages[0].is_loop:
                _tell(stages)


def _tell(stages: list[_Stage]) -> None:
    """Write a line if one is due. The outermost stage with a fraction gives the estimate."""
    outer, now = stages[0], time.monotonic()
    known = next((stage for stage in stages if 0 < stage.done < 1), None)
    if outer.show:
        outer.show(known.done if known else None)
        return
    elapsed, wait = now - outer.began, min(max(outer.said_at, PATIENCE), _LONGEST_WAIT)
    if elapsed < outer.said_at + wait or os.environ.get("KLSMFT_PROGRESS", "").lower() == "off":
        return
    outer.said_at, inner = elapsed, known or stages[-1]
    parts = [f"{outer.what} for {_duration(elapsed)}"] + [inner.what] * (inner.what != outer.what)
    if known:
        left = known.seconds_left(now)
        parts.append(f"{known.done:.0%} done, about {_duration(left)} to go")
    elif (left := max(stage.began + stage.expected - now for stage in stages)) > 0:
        parts.append(f"roughly {_duration(left)} to go")
    if sys.stderr:
        print(f"klsmft: {', '.join(parts)}", file=sys.stderr, flush=True)


def _duration(seconds: float) -> str:
    """A time as people read it.

    >>> _duration(0.2), _duration(200), _duration(9000)
    ('1 s', '3 min', '2.5 h')
    """
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
