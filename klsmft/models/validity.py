"""Whether the values of a model's parameters give rates that make sense."""

import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from klsmft.errors import InputError
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.positions import spread
from klsmft.models.dynamics import ROUND_OFF, Dynamics, blame
from klsmft.models.rates.evaluation import evaluate_rates
from klsmft.models.rates.expressions import names_in
from klsmft.models.schedule import Schedule, common_period
from klsmft.models.text.roads import values_needed
from klsmft.models.values import along_sites, check_chain_length

_MOST_CHECKED = 10_000_000


def at_corners(values: Mapping[str, Any], lattice: Lattice) -> dict[str, Any]:
    """The parameter values at which to check the rates, each as an array ``[..., site]``.

    With schedules they are ``[time, ..., site]``, at the schedules' own times and half-way between
    them. That finds most bad rates as soon as the model is made. A `Timeline` checks all other
    times.
    """
    schedules = {name: x for name, x in values.items() if isinstance(x, Schedule)}
    known = {name: along_sites(x, lattice) for name, x in values.items() if name not in schedules}
    if not schedules:
        return known
    times = np.unique(np.hstack([0, *(each.times for each in schedules.values())]))
    times = np.append(times, common_period(schedules.values()) or times[-1])
    shape = np.broadcast_shapes(
        *map(np.shape, known.values()),
        *(spread(lattice, x.along_sites).shape[1:] for x in schedules.values()),
    )
    times = np.append(times, (times[1:] + times[:-1]) / 2)
    times = times[: 1 + _MOST_CHECKED // max(math.prod(shape), 1)]
    for name, schedule in schedules.items():
        found = along_sites(schedule(times), lattice)
        known[name] = np.expand_dims(found, tuple(range(1, 2 + len(shape) - found.ndim)))
    return known


def check_whole_steps(schedules: Mapping[str, Schedule]) -> None:
    """Refuse a schedule with a fractional time, as parallel update counts time in steps."""
    for name, schedule in schedules.items():
        times = np.append(schedule.times, schedule.period or 0)
        for time in times[times % 1 > 0][:1]:
            raise InputError(
                f"under parallel update the times and the period of the schedule of {name} must be "
                f"whole numbers, got {time:g}"
            )


def check_rates(dynamics: Dynamics, known: Mapping[str, Any]) -> None:
    """Refuse a rate that is negative, infinite or undefined, or a probability above 1.

    A rate is skipped unless all its parameters are ``known``.
    """
    parallel = dynamics.update == "parallel"
    for index, rate in enumerate(dynamics.rates):
        names = names_in(rate)
        if not all(name in known for name in names):
            continue
        value = evaluate_rates([rate], {name: known[name] for name in names})[..., 0]
        bad = ~((value >= 0) & (value <= (1 if parallel else sys.float_info.max)))
        if bad.any():
            at = ", ".join(f"{n} = {np.broadcast_to(known[n], bad.shape)[bad][0]:g}" for n in names)
            found = value[bad][0]
            what = "undefined" if np.isnan(found) else f"{'negative, ' * int(found < 0)}{found:g}"
            allowed = "a probability in [0, 1]" if parallel else "finite and at least 0"
            with blame(dynamics.rules[dynamics.rate_index.index(index)].text):
                raise InputError(f"the rate is {what}{at and ' at ' + at}; it must be {allowed}")
    for index, idle in enumerate(dynamics.idle):
        if len(dynamics.rate_groups[index][0]) > 1 and all(
            name in known for name in names_in(idle)
        ):
            left = evaluate_rates([idle], {name: known[name] for name in names_in(idle)})
            least = left.min(initial=0)
            with blame(dynamics.rules[dynamics.rate_index.index(index)].text):
                if least < -ROUND_OFF:
                    raise InputError(
                        f"with its alternatives, the chances add up to {1 - least:.15g}; "
                        "that must be at most 1"
                    )


def check_lengths(dynamics: Dynamics, lengths: Mapping[str, int]) -> None:
    """Check the length of each `PerSite`, given by its name, against the lattice and the others."""
    lattice = dynamics.lattice
    if lattice.graph:
        for name, length in lengths.items():
            if length != (needed := values_needed(dynamics, name)):
                raise InputError(
                    f"{name} has {length} values, and needs {needed}: one for each bond in a rule "
                    "of two sites, and one for each site in a rule of one"
                )
    elif len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"every PerSite needs the same number of sites, but {listed}")
    elif not (dynamics.on_chain or lattice.lanes):
        by_kind = ": on a lattice, give a value for each kind of site" * lattice.crystal
        raise InputError(f"a PerSite needs a one-dimensional model{by_kind}")
    else:
        check_chain_length(max(lengths.values()))
    _require_common_origins(dynamics)


def _require_common_origins(dynamics: Dynamics) -> None:
    """A rule reads a `PerSite` at its origin, and alternatives must read the same values."""
    for rule, group in zip(dynamics.rules, dynamics.alternatives, strict=True):
        if (other := dynamics.rules[group[0]]).span != rule.span:
            raise InputError(
                f"with a PerSite, the alternatives {other.text!r} and {rule.text!r} must have the "
                "same leftmost site that changes"
            )
