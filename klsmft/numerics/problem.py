"""From a user's arguments to a theory, and to the numbers that it is solved at."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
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
from klsmft.models.values import is_traced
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
    traced = any(map(is_traced, jax.tree.leaves(density)))
    filling = random_filling(model, density, jnp if traced else np)
    theory = theory_for(choose_closure(model, cluster, closure))
    return theory, filling, points_shape(model, filling)


def require_room(theory: Theory, points: int) -> None:
    """Refuse what would not fit in memory."""
    what = f"the {theory.cluster}-cluster" + (f" at {points} points" if points > 1 else "")
    needed = theory.working_bytes + 24.0 * points * (theory.table_size + 20)
    require_memory(needed, what, "take a smaller cluster" + " or fewer points" * (points > 1))


def numbers_at(model: Model, filling: Array) -> tuple[Point, Array, Array]:
    """For every point: what the solver is given, the rates, and whether the input makes sense.

    Values that came through ``jit`` or ``grad`` could not be checked before.
    """
    dynamics, shape = dynamics_of(model), points_shape(model, filling)
    values = {name: jnp.asarray(value, float) for name, value in values_of(model).items()}
    rates = evaluate_rates(factors(dynamics), values, jnp)
    log_rates = evaluate_log_rates(factors(dynamics), values, jnp)
    valid = ((rates >= 0) & (rates < math.inf)).all(-1) & (filling >= 0).all(-1)
    for name, (low, high) in model._ranges.items():
        valid &= (values[name] >= low) & (values[name] <= high)

    def each(array: Array) -> Array:
        return jnp.broadcast_to(array, (*shape, array.shape[-1]))

    point = Point(each(log_rates), each(lifted(jnp.asarray(filling, float), jnp)))
    return point, each(rates), jnp.broadcast_to(valid, shape)


def rescaled(point: Point, dynamics: Dynamics) -> Point:
    """The same steady state, with the fastest rate 1 and none below `SLOWEST`.

    The floor is what makes a rate of zero, as at T = 0, the limit of a small one.
    """
    logs = jnp.where(jnp.isneginf(point.log_rates), -1e300, point.log_rates)
    if dynamics.update != "parallel":
        logs = logs - jax.lax.stop_gradient(logs).max()
    return point._replace(log_rates=jnp.where(logs < SLOWEST, SLOWEST, logs))
