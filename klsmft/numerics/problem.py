"""From a user's arguments to a theory, and to the numbers that it is solved at."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from klsmft.closures.choice import choose_closure
from klsmft.closures.closure import Closure
from klsmft.closures.custom import ClosureFunction
from klsmft.closures.markov import MarkovClosure
from klsmft.closures.plane.windows import PlaneClosure
from klsmft.hierarchy.balance import factors
from klsmft.hierarchy.cluster import ClusterSpec, parse_cluster
from klsmft.memory import require_memory
from klsmft.models.dynamics import Dynamics
from klsmft.models.filling import points_shape, random_filling
from klsmft.models.model import Model, dynamics_of, values_of
from klsmft.models.rates import evaluate_log_rates, evaluate_rates, lifted
from klsmft.models.values import array_module
from klsmft.numerics.chain.choice import chain_theory
from klsmft.numerics.core.general import GeneralTheory
from klsmft.numerics.core.theory import Point, Theory
from klsmft.numerics.plane.choice import plane_theory
from klsmft.precision import require_float64

SLOWEST = -1300.0
"""The log of the smallest rate, relative to the largest. Its square root is still a float."""


@functools.lru_cache(maxsize=64)
def theory_for(closure: Closure) -> Theory:
    """The one theory of this closure, so that its compiled code is reused."""
    if isinstance(closure, PlaneClosure):
        return plane_theory(closure)
    return chain_theory(closure) if type(closure) is MarkovClosure else GeneralTheory(closure)


def checked_arguments(
    model: Model, n: ClusterSpec, density: Any, closure: ClosureFunction | None
) -> tuple[Theory, Array, tuple[int, ...]]:
    """The theory that the arguments ask for, the random filling, and the shape of the points."""
    require_float64()
    cluster = parse_cluster(n, dynamics_of(model).dim)
    values_of(model)
    filling = random_filling(model, density, array_module(density))
    theory = theory_for(choose_closure(model, cluster, closure))
    return theory, filling, points_shape(model, filling)


def require_room(theory: Theory, points: int) -> None:
    """Refuse what would not fit in memory."""
    what = f"the {theory.cluster}-cluster" + (f" at {points} points" if points > 1 else "")
    needed = theory.working_bytes + 24.0 * points * (theory.table_size + 20)
    require_memory(needed, what, "take a smaller cluster" + " or fewer points" * (points > 1))


class Inputs(NamedTuple):
    """The user's numbers, at one point or with the shape of the points in front."""

    values: dict[str, Any]
    filling: Any
    allowed: Any
    """Whether the parameters lie in their ranges. Under ``jit`` that was not checked before."""


def inputs_at(model: Model, filling: Array, shape: tuple[int, ...]) -> Inputs:
    """The parameters and the filling, broadcast to the shape of the points."""
    xp = array_module(model, filling)
    values = {k: xp.broadcast_to(xp.asarray(v, float), shape) for k, v in values_of(model).items()}
    allowed = xp.ones(shape, bool)
    for name, (low, high) in model._ranges.items():
        allowed &= (values[name] >= low) & (values[name] <= high)
    return Inputs(values, xp.broadcast_to(filling, (*shape, filling.shape[-1])), allowed)


def numbers_at(dynamics: Dynamics, inputs: Inputs) -> tuple[Point, Array, Array]:
    """For one point: what the solver is given, the rates, and whether the input makes sense."""
    values, filling, allowed = inputs
    rates = evaluate_rates(factors(dynamics), values, jnp)
    log_rates = evaluate_log_rates(factors(dynamics), values, jnp)
    valid = allowed & ((rates >= 0) & (rates < math.inf)).all() & (filling >= 0).all()
    return Point(log_rates, lifted(filling, jnp)), rates, valid


def rescaled(point: Point, dynamics: Dynamics) -> Point:
    """The same steady state, with the fastest rate 1 and none below `SLOWEST`.

    The floor is what makes a rate of zero, as at T = 0, the limit of a small one.
    """
    logs = jnp.where(jnp.isneginf(point.log_rates), -1e300, point.log_rates)
    if dynamics.update != "parallel":
        logs = logs - jax.lax.stop_gradient(logs).max()
    return point._replace(log_rates=jnp.where(logs < SLOWEST, SLOWEST, logs))
