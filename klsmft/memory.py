"""What the machine has, and refusing a calculation that would not fit before it is allocated."""

import math
import os
from pathlib import Path

import psutil

from klsmft.errors import TooLargeError

# A batch job or a container is killed at its own limit, whatever the machine has.
_CONTROL_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> int:
    """The bytes that this process may use at most."""
    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CONTROL_GROUP_LIMITS):
        try:
            limits.append(int(path.read_text()))
        except (OSError, ValueError):  # no such file, or "max"
            continue
    return min(limits)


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
    available = machine_memory() if needed > 1e7 else math.inf  # asking takes as long as a solve
    if needed > 0.9 * available:
        raise TooLargeError(
            f"{what} needs about {format_bytes(needed)}, and this machine has "
            f"{format_bytes(available)}: {remedy}"
        )
