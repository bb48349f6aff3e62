"""Numbers, ranges and sizes as they are typed on a command line."""

import math
import re
from typing import Any

from klsmft.errors import InputError, TooLargeError, naming

MAX_VALUES = 1_000_000

Values = float | list[float]
Size = int | tuple[int, ...]
Cluster = Any
"""A cluster as `solve` takes it: a number of sites, a rectangle or "loops"."""


def number(name: str, text: str) -> float:
    """One number, which may be infinite."""
    try:
        value = float(text.replace("−", "-").replace("∞", "inf"))
    except ValueError:
        raise InputError(f"{name} must be a number, got {text!r:.60}") from None
    if math.isnan(value):
        raise InputError(f"{name} must be a number, got NaN")
    return value


def whole(name: str, text: str) -> int:
    """A whole number, which may be written as ``1e5``."""
    if re.fullmatch(r"\s*[0-9]{1,40}\s*", text):
        return int(text)
    if not (value := number(name, text)).is_integer():
        raise InputError(f"{name} must be a whole number, got {text!r:.60}")
    return int(value)


def values(name: str, text: str) -> Values:
    """One number, or a list: numbers and ``FIRST:LAST:COUNT[:log]`` ranges, joined by commas.

    >>> values("E", "-1"), values("E", "0:0.3:4,inf"), values("T", "0.1:10:3:log")
    (-1.0, [0.0, 0.1, 0.2, 0.3, inf], [0.1, 1.0, 10.0])
    """
    if not re.search("[,:]", text):
        return number(name, text)
    listed: list[float] = []
    for part in text.split(","):
        listed += _range(name, part, len(listed)) if ":" in part else [number(name, part)]
    return listed


def parameter(name: str, text: str) -> Any:
    """The value of a parameter: numbers as for `values`, or a `Schedule`.

    A schedule is written ``0=1,5=0,period=10``, perhaps followed by ``,interpolate``. A time may be
    a percentage of the period. Several periods give a dict of schedules, named by their periods.

    >>> parameter("beta", "0=1,50%=0,period=4,8")["period 8"]
    Schedule({0: 1, 4: 0}, period=8)
    """
    if "=" not in text:
        return values(name, text)
    from klsmft.models.schedule import schedule_from

    parts = [part.strip() for part in text.split(",")]
    interpolate = "interpolate" in map(str.lower, parts)
    parts = [part for part in parts if part.lower() != "interpolate"]
    steps, *rest = re.split(r"(?i)(?:^|,)period\s*=", ",".join(parts))
    pairs = [step.split("=") for step in steps.split(",")]
    if len(rest) > 1 or "=" in "".join(rest) or {len(pair) for pair in pairs} != {2}:
        raise InputError(
            f"a schedule of {name} is TIME=VALUE,TIME=VALUE and then any period, as in "
            f"0=1,5=0,period=10; got {text!r:.60}"
        )

    def schedule(period: float | None) -> Any:
        if period is None and "%" in steps:
            raise InputError(
                f"a time in % needs a period, as in 0=1,50%=0,period=10; got {text!r:.60}"
            )
        times = [
            number("a time", t.strip().removesuffix("%")) * ((period or 0) / 100 if "%" in t else 1)
            for t, _ in pairs
        ]
        with naming(name):
            return schedule_from(times, [number(name, x) for _, x in pairs], period, interpolate)

    periods = values("the period", rest[0]) if rest else None
    if isinstance(periods, list):
        return {f"period {period:.9g}": schedule(period) for period in periods}
    return schedule(periods)


def _range(name: str, text: str, earlier: int) -> list[float]:
    """The values of ``FIRST:LAST:COUNT[:log]``, in a list that already has ``earlier`` values."""
    parts = [part.strip() for part in text.split(":")]
    usage = f"a range of {name} is FIRST:LAST:COUNT, as in 0.1:0.9:9, got {text!r:.60}"
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise InputError(usage)
    first, last, count = (number(name, part) for part in parts[:3])
    if not (count.is_integer() and count >= 2):
        raise InputError(f"{usage}; COUNT is the number of values, at least 2")
    if earlier + count > MAX_VALUES:
        raise TooLargeError(f"{name} has {earlier + count:g} values; the limit is {MAX_VALUES:,}")
    if not math.isfinite(last - first):
        raise InputError(f"a range of {name} needs finite ends, as in 0:10:11,inf, got {text!r}")
    shares = [step / (count - 1) for step in range(1, int(count) - 1)]
    if not parts[3:]:
        # Rounding gives the 0.3 and the 0 that were meant, which a user can then select.
        digits = 14 - math.floor(math.log10(max(abs(first), abs(last)) or 1))
        return [first, *(round(first + (last - first) * s, digits) + 0.0 for s in shares), last]
    if min(first, last) <= 0:
        raise InputError(f"a logarithmic range of {name} needs positive ends, got {text!r}")
    return [first, *(float(f"{first ** (1 - s) * last**s:.14g}") for s in shares), last]


def size(name: str, text: str) -> Size:
    """The size of a lattice: ``4``, ``3x2`` for (along, across), or ``8x8x4``.

    >>> size("size", "4"), size("size", "60x40")
    (4, (60, 40))
    """
    sides = re.split("[xX×]", text)
    if len(sides) > 3 or not all(sides):
        raise InputError(f"{name} is a whole number, or ALONGxACROSS in 2D, got {text!r:.60}")
    along, *across = (whole(name, side) for side in sides)
    return (along, *across) if across else along


def cluster(text: str) -> Cluster:
    """One cluster: ``4``, the rectangle ``3x2``, or ``loops``."""
    if text.strip().lower() == "loops":
        return "loops"
    if len(re.split("[xX×]", text)) > 2:
        raise InputError(f"n is a whole number, loops, or ALONGxACROSS in 2D, got {text!r:.60}")
    return size("n", text)


def period(text: str | None) -> Any:
    """``--period``: ``auto``, numbers of cells such as ``2x2``, or vectors joined by slashes.

    >>> period("auto"), period("2x2"), period("1,1/1,-1")
    ('auto', (2, 2), ((1, 1), (1, -1)))
    """
    if text is None or text.strip().lower() == "auto":
        return text and "auto"
    if not re.fullmatch(r"[-−\d\s,/xX×]+", text):
        raise InputError(
            f"period is auto, cells as in 2x2, or vectors as in 1,1/1,-1; got {text!r:.60}"
        )
    if "/" in text:
        return tuple(tuple(whole("period", x) for x in row.split(",")) for row in text.split("/"))
    return size("period", text.replace(",", "x"))


def clusters(text: str) -> list[Cluster]:
    """Clusters joined by commas, or ``none``. ``FIRST:LAST`` stands for every size in that range.

    >>> clusters("1,2,3x2"), clusters("2:5")
    ([1, 2, (3, 2)], [2, 3, 4, 5])
    """
    listed: list[Cluster] = []
    for part in [] if text.strip().lower() == "none" else text.split(","):
        if ":" not in part:
            listed.append(cluster(part))
            continue
        ends = [whole("n", end) for end in part.split(":")]
        if len(ends) != 2 or not 0 <= ends[1] - ends[0] < 100:
            raise InputError(f"a range of n is FIRST:LAST, as in 2:8, got {part!r:.60}")
        listed += range(ends[0], ends[1] + 1)
    return listed


def entries(texts: list[str] | None) -> dict[str | int, str]:
    """``--where COLUMN=ENTRY``: the entry that a row must have in each column, to be read."""
    found: dict[str | int, str] = {}
    for column, equals, entry in (text.partition("=") for text in texts or []):
        if not equals or column.strip() in found:
            raise InputError(f"give each column once, as in condition=WT; got {column!r:.60}")
        found[column.strip()] = entry.strip()
    return found
