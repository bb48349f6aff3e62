"""Why a point has no answer. Failure raises, under ``jit`` too, and the result is NaN as well."""

import enum
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from klsmft.errors import ConvergenceError, InputError, unknown_name
from klsmft.models.values import array_module

OnFailure = Literal["raise", "mark"]


class Outcome(enum.IntEnum):
    """How the calculation of one point ended."""

    FOUND = 0
    INVALID = enum.auto()
    SINGULAR = enum.auto()
    UNSTABLE = enum.auto()
    RESTLESS = enum.auto()
    STALLED = enum.auto()
    OUT_OF_STEPS = enum.auto()
    SENSITIVE = enum.auto()
    NO_LIMIT = enum.auto()
    LONG_RANGE = enum.auto()
    FROZEN = enum.auto()
    NO_HOPS = enum.auto()
    FAR_REACHING = enum.auto()
    TOO_SLOW = enum.auto()
    LONG_WAIT = enum.auto()
    STIFF = enum.auto()
    NO_CELL = enum.auto()
    NO_REPEAT = enum.auto()
    TOO_STIFF = enum.auto()


CAUSES = {
    Outcome.INVALID: "an argument is NaN or out of range, or makes a rate negative",
    Outcome.SINGULAR: "they are singular, as at a critical point or in a nearly frozen state, so "
    "round-off would decide the answer. Try a smaller cluster, or slightly different parameters",
    Outcome.UNSTABLE: "the root that they lead to is unstable, and the least disturbance would "
    'leave it. If the gas orders, give period="auto". Else give a start beside it with initial=, '
    "or simulate",
    Outcome.RESTLESS: "they are not at rest even after a very long time. Use evolve to see how "
    "they go on",
    Outcome.STALLED: "their integration in time ran out of steps, as when they oscillate for ever "
    "or the closure drives a probability below 0. {remedy}",
    Outcome.OUT_OF_STEPS: "Newton's method ran out of steps. Try a smaller cluster, or give a "
    'start with initial=; if the gas orders, period="auto"',
    Outcome.SENSITIVE: "they amplify the least error, so that two integrations disagree. {remedy}",
    Outcome.NO_LIMIT: "the answer depends on the ratios of rates that vanish, which are too close "
    "or too unclear for the limit to be taken. Give a small temperature or rate in place of 0",
    Outcome.LONG_RANGE: "the correlations reach too far (beyond 1e8 sites) for the sum over "
    "distances. Use pair_correlation",
    Outcome.FROZEN: "nothing moves in the steady state. critical_point finds where it comes alive",
    Outcome.NO_HOPS: "in the steady state nothing hops along the field over that bond",
    Outcome.FAR_REACHING: "the answer still depends on sites that are thousands away. Try an "
    "earlier end",
    Outcome.TOO_SLOW: "they must be followed in time, and the slowest rate is too far below the "
    "fastest for them to come to rest. Bring the rates closer, or use solve_exact on a short chain",
    Outcome.LONG_WAIT: "the mean headway is so long that they cannot be followed to the last of "
    "these times. Ask for earlier times",
    Outcome.STIFF: "a cluster of more than 1,024 states is followed in explicit steps, of which "
    "this would take too many. Try an earlier end, or a smaller cluster",
    Outcome.NO_CELL: "no small cell holds that, so the theory has no number to give. The gas "
    "separates into phases, or orders with a long period: simulate instead, or state the period",
    Outcome.NO_REPEAT: "they do not repeat with the schedule, even after thousands of periods. Use "
    "evolve to see how they go on",
    Outcome.TOO_STIFF: "the rates lie more than twelve decades apart, which is too far for the "
    "state that repeats to be found. Bring them closer, or use evolve",
}
_REMEDY_IN_TIME = "Try an earlier end, a less extreme start, or another cluster"
_REMEDY_AT_REST = (
    'Another start may lead to a steady state, such as initial="1" where the rules have a symmetry '
    "that the steady state breaks. Or try another cluster, or watch them with evolve"
)


def check_on_failure(on_failure: str) -> None:
    if on_failure not in ("raise", "mark"):
        raise unknown_name("on_failure", on_failure, ["raise", "mark"])


def concrete(value: Array) -> np.ndarray | None:
    """The value as NumPy, unless it is being traced and has none yet."""
    try:
        return np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return None


def unless_failed(
    fields: Any,
    outcome: Any,
    on_failure: OnFailure,
    describe: Callable[[np.ndarray | None], str],
    in_time: bool = False,
) -> Any:
    """The fields, which start with the shape of ``outcome``, with NaN at the points that failed.

    A failure also raises, unless ``on_failure`` is "mark". ``describe`` words what failed, from the
    mask of those points. Under ``jit``, JAX wraps the error in its own when the computation runs.
    """
    known = concrete(outcome)
    if known is not None and not known.any():
        return fields

    def check(outcome: np.ndarray) -> np.ndarray:
        if (outcome := np.asarray(outcome)).any():
            if (outcome == Outcome.INVALID).any():
                raise InputError(CAUSES[Outcome.INVALID])
            what = describe(None if known is None else known > 0)
            cause = CAUSES[Outcome(outcome[outcome > 0][0])]
            remedy = _REMEDY_IN_TIME if in_time else _REMEDY_AT_REST
            raise ConvergenceError(f"{what}: {cause.format(remedy=remedy)}")
        return np.ones(outcome.shape, np.float32)

    factor = array_module(outcome).where(outcome == Outcome.FOUND, 1.0, np.nan)
    if on_failure == "raise" and known is not None:
        check(known)
    elif on_failure == "raise":  # the results depend on the check, so that it cannot be dropped
        ones = jax.ShapeDtypeStruct(outcome.shape, np.float32)
        factor *= jax.pure_callback(check, ones, outcome, vmap_method="broadcast_all")
    return jax.tree.map(
        lambda x: x * factor.reshape(factor.shape + (1,) * (x.ndim - factor.ndim)), fields
    )


def shown(value: Array) -> str:
    """For the ``repr`` of a result, which may be traced."""
    known = concrete(value)
    return "<traced>" if known is None else np.array2string(known, precision=10, threshold=8)
