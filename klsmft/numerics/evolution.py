"""The closed equations in time."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.closures.custom import ClosureFunction
from klsmft.errors import ConvergenceError, InputError, TooLargeError
from klsmft.hierarchy.cluster import ClusterSpec
from klsmft.models.model import Model, dynamics_of
from klsmft.models.values import array_module, as_values, broadcast_shape, is_traced
from klsmft.numerics.core.batching import Cost, map_points
from klsmft.numerics.core.failure import INVALID_TRACED_INPUT, raising_unless
from klsmft.numerics.core.theory import Theory
from klsmft.numerics.initial_state import initial_table
from klsmft.numerics.problem import Inputs, checked_arguments, inputs_at, numbers_at, require_room
from klsmft.numerics.solvers.relaxation import check_evolvable, integrate, safe_log
from klsmft.numerics.state import NEGLIGIBLE, ClusterState, observe

MAX_PARALLEL_STEPS = 10_000_000
_TIMES = 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Evolution(ClusterState):
    """The observables of a `SteadyState`, with a time axis after the broadcast ones."""

    times: Array

    def __repr__(self) -> str:
        return f"Evolution(n={self._theory.cluster.spec}, {np.size(self.times)} times)"


def evolve(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    times: Any,
    initial: ClusterState | Mapping[str, float] | str | None = None,
    closure: ClosureFunction | None = None,
) -> Evolution:
    """Integrate the n-cluster equations in time. Stiff-safe, and differentiable.

    Probabilities are followed to about 1e-9 in absolute terms.

    Args:
        model: with a value for every parameter.
        n: the cluster, as for `solve`.
        density: of the random filling to start from.
        times: increasing, in sweeps; whole numbers under parallel update.
        initial: instead of a density: a steady state, as before a quench; the probability of each
            of the cluster's patterns (0 if left out); or a pattern that repeats, such as "10".
        closure: as for `solve`.

    >>> from klsmft import TASEP
    >>> print(evolve(TASEP(q=1), 2, times=[0, 100], initial="10").flux.round(6))
    [0.5  0.25]
    """
    if initial is not None and density is not None:
        raise InputError("give a density or an initial state, not both")
    placeholder = (0.0,) * model.species if dynamics_of(model).states > 2 else 0.0
    density = density if initial is None else placeholder
    theory, filling, shape = checked_arguments(model, n, density, closure)
    check_evolvable(theory)
    times = _checked_times(times, model)
    table = None if initial is None else initial_table(theory, initial)
    if table is not None:
        shape = broadcast_shape({"the parameters": shape, "the initial state": table.shape[:-1]})
    require_room(theory, math.prod(shape) * np.size(times))

    xp, count = array_module(table, times), np.size(times)
    # Padded with the last one, so that few lengths are ever compiled.
    padded = xp.ravel(times)[
        np.minimum(np.arange(max(_TIMES, 1 << (count - 1).bit_length())), count - 1)
    ]
    tables = None if table is None else xp.broadcast_to(table, (*shape, theory.table_size))
    cost = Cost(max(theory.working_bytes, 1e6), len(padded) * (theory.table_size + 10))
    each = (inputs_at(model, filling, shape), tables)
    fields = map_points(_evolve_one, (theory,), shape, cost, each, (padded,))
    valid, asked = fields.pop("valid"), slice(count) if np.ndim(times) else 0
    fields = jax.tree.map(lambda x: x[(slice(None),) * len(shape) + (asked,)], fields)
    reached = fields.pop("converged")
    stalled = ConvergenceError("the integration stalled: try an earlier end or a smaller cluster")
    one = raising_unless(valid.all(), InputError(INVALID_TRACED_INPUT))
    one *= raising_unless(reached.all() | ~valid.all(), stalled)
    fields = {**jax.tree.map(lambda x: x * one, fields), "converged": reached}
    fields = jax.device_put({**fields, "times": xp.asarray(times)})
    return Evolution(**fields, _theory=theory, _noisy=True)


def _checked_times(times: Any, model: Model) -> Any:
    times = as_values("times", times)
    if is_traced(times):
        return times
    flat = np.ravel(times)
    if np.ndim(times) > 1 or not flat.size or flat[0] < 0 or (np.diff(flat) < 0).any():
        raise InputError("times must be a list that starts at 0 or later, and never decreases")
    if not np.isfinite(flat).all():
        raise InputError("times must be finite: solve gives the state at infinite time")
    if model.update == "parallel":
        if (flat % 1).any():
            raise InputError(f"parallel update has whole steps, got time {flat[flat % 1 > 0][0]:g}")
        if flat[-1] > MAX_PARALLEL_STEPS:
            raise TooLargeError(f"the limit is {MAX_PARALLEL_STEPS} steps, got {flat[-1]:g}")
    return times


def _evolve_one(
    theory: Theory, inputs: Inputs, table: Array | None, times: Array
) -> dict[str, Array]:
    point, rates, valid = numbers_at(theory.dynamics, inputs)
    if table is None:
        table = jnp.exp(theory.log_random_table(point.filling))
    log_rates = jnp.where(point.log_rates < -700, -700, point.log_rates)
    later, reached = integrate(theory, table, log_rates, times)
    look = functools.partial(observe, theory, rates=rates, zero=jnp.asarray(NEGLIGIBLE), noisy=True)
    valid &= (times[0] >= 0) & (jnp.diff(times) >= 0).all()
    return {**jax.vmap(look)(safe_log(later)), "converged": reached, "valid": valid}
