"""What the machine has, and refusing a calculation that would not fit before it is allocated."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import psutil

from klsmft.errors import TooLargeError

_ROOT = Path("/")

_ALLOWANCE = ContextVar[float | None]("allowance", default=None)


def machine_memory() -> float:
    """The bytes that a calculation may use: the least that machine, job and ulimit allow."""
    limits = [psutil.virtual_memory().total, *_control_group_limits()]
    process = psutil.Process()
    if hasattr(process, "rlimit"):  # these count what is only reserved, of which JAX has a GB
        held = process.memory_info()
        for kind, used in ((psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(max(limit - used, 0))
    return min(limits)


def _control_group_limits() -> Iterator[int]:
    """A batch job or a container is killed at the limit of its own group, or of one above it."""
    groups = {"0::/", "1:memory:/"}
    with suppress(OSError):
        groups |= set((_ROOT / "proc/self/cgroup").read_text().splitlines())
    for _, controllers, path in (group.split(":", 2) for group in groups):
        if controllers == "" or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(path.lstrip("/"))
            for folder in (own, *own.parents):
                with suppress(OSError, ValueError):  # no such file, or "max"
                    yield int((_ROOT / "sys/fs/cgroup" / controllers / folder / name).read_text())


@contextmanager
def allowing(count: float | None) -> Iterator[None]:
    """Size requests against this many bytes in place of `machine_memory`, unless it is None."""
    token = _ALLOWANCE.set(count)
    try:
        yield
    finally:
        _ALLOWANCE.reset(token)


def count_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def format_bytes(count: float) -> str:
    """A size as people read it.

    >>> format_bytes(2.5e9)
    '2.5 GB'
    """
    if count > 1e300:
        return "more than 1e+288 TB"
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= 0.9995 * size:
            return f"{count / size:.3g} {unit}"
    return f"{count / 1e3:.3g} kB"


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Raise `TooLargeError` if ``what`` needs more bytes than there are."""
    if needed < 1e7:  # asking takes as long as a solve
        return
    available = _ALLOWANCE.get() or machine_memory()
    if needed > 0.9 * available:
        raise TooLargeError(
            f"{what} needs about {format_bytes(needed)}, and this process may have "
            f"{format_bytes(available)}: {remedy}"
        )
