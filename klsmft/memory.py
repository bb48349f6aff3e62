"""What the machine has, and refusing a calculation that would not fit before it is allocated."""

import functools
import math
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
    # These limits also count memory that is only reserved, and JAX reserves about a GB.
    if hasattr(process, "rlimit"):
        held = process.memory_info()
        for kind, used in ((psutil.RLIMIT_AS, held.vms), (psutil.RLIMIT_DATA, held.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(max(limit - used, 0))
    return min(limits)


def _control_group_limits() -> Iterator[int]:
    """The memory limits of this process's control group and of those above it.

    A batch job or a container is killed when it reaches any of them.
    """
    for folder in _control_groups(_ROOT, "memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # no such file, or "max"
                yield int((folder / name).read_text())


def _control_groups(root: Path, resource: str) -> Iterator[Path]:
    """The folders of this process's control group and of those above it, in version 2 and 1."""
    groups = {"0::/", f"1:{resource}:/"}
    with suppress(OSError):
        groups |= set((root / "proc/self/cgroup").read_text().splitlines())
    for _, controllers, path in (group.split(":", 2) for group in groups):
        if controllers == "" or resource in controllers.split(","):
            own = Path(path.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / each for each in (own, *own.parents))


@contextmanager
def allowing(count: float | None) -> Iterator[None]:
    """Within the block, `require_memory` allows this many bytes; for None, `machine_memory`."""
    token = _ALLOWANCE.set(count)
    try:
        yield
    finally:
        _ALLOWANCE.reset(token)


def count_cores() -> int:
    """The number of cores that this process may use, within the CPU quota of its control group."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([cores or 1, *_cpu_quotas(_ROOT)])


@functools.cache  # reading the files takes as long as a small solve
def _cpu_quotas(root: Path) -> list[int]:
    """Each control group's limit in cores: its quota of CPU time over its period, rounded up."""
    cores = []
    for folder in _control_groups(root, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no such file, or "max"
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                if quota > 0:
                    cores.append(math.ceil(quota / period))
    return cores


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
    if needed < 1e7:  # reading the limits takes as long as a small solve
        return
    available = _ALLOWANCE.get() or machine_memory()
    if needed > 0.9 * available:
        raise TooLargeError(
            f"{what} needs about {format_bytes(needed)}, and this process may have "
            f"{format_bytes(available)}: {remedy}"
        )
