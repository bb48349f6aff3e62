"""The closed equations in time."""

import functools
import math
import warnings
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.analysis.caveats import check_fast_reactions
from klsmft.analysis.problems.inputs import Inputs, failed_at, rates_at, require_room
from klsmft.analysis.problems.start import Initial, start_of, with_start
from klsmft.analysis.state import ClusterState, observe
from klsmft.closures.custom import ClosureFunction
from klsmft.errors import InputError, PhysicsWarning, TooLargeError
from klsmft.hierarchy.balance import factors
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.chain import by_site
from klsmft.models.model import Model
from klsmft.models.rates import Limits, evaluate_log_rates
from klsmft.models.values import array_module, as_times, is_traced
from klsmft.solvers.batching import Cost, map_points
from klsmft.solvers.failure import Outcome, concrete, unless_failed
from klsmft.solvers.logspace import NEVER
from klsmft.theory.dense.form import Form
from klsmft.theory.time.derivatives import Logs, follow
from klsmft.theory.time.trajectory import check_evolvable

MAX_PARALLEL_STEPS = 10_000_000
_TIMES = 64
_ON_A_RIDGE = (
    "the course rests on an unstable root, which the least disturbance would leave: start a little "
    "beside it to see where to"
)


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
    size: int | None = None,
    initial: Initial | None = None,
    closure: ClosureFunction | None = None,
) -> Any:
    """Integrate the n-cluster equations in time. Stiff-safe, and differentiable.

    Probabilities are followed to 1e-5 of their own size or better, and zeros stay zero. It gives an
    `Evolution`; or for a chain, as in `solve`, a `Profile` that is good to about 1e-7.

    Args:
        model: with a value for every parameter.
        n: the cluster, as for `solve`.
        density: of the random filling to start from.
        times: increasing, in sweeps; whole numbers under parallel update.
        size: as for `solve`.
        initial: instead of a density: a steady state, as before a quench; the probability of each
            of the cluster's patterns (0 if left out); or a pattern that repeats, such as "10".
        closure: as for `solve`.

    >>> from klsmft import TASEP
    >>> print(evolve(TASEP(q=1), 2, times=[0, 100], initial="10").flux.round(6))
    [0.5  0.25]
    """
    if size is not None or by_site(model):
        from klsmft.analysis.problems.chain import chain_problem
        from klsmft.analysis.profile import profile_of

        if is_traced(times := _checked_times(times, model)):
            raise InputError("on a chain the times must be plain numbers, and cannot be traced")
        problem = chain_problem(model, n, size, density, initial, closure)
        return profile_of(problem._replace(times=np.asarray(times)), "raise")
    theory, inputs = with_start(model, n, density, initial, closure)
    check_evolvable(theory)
    times, shape = _checked_times(times, model), inputs.allowed.shape
    xp, count = array_module(times), np.size(times)
    require_room(theory, math.prod(shape) * count)

    # Padded with the last one, so that few lengths are ever compiled.
    length = max(_TIMES, 1 << (count - 1).bit_length())
    padded = xp.ravel(times)[np.minimum(np.arange(length), count - 1)]
    cost = Cost(max(theory.working_bytes, 1e6), length * (theory.table_size + 10))
    fields = map_points(_evolve_one, (theory, xp is jnp), shape, cost, (inputs,), (padded,))
    asked = (slice(None),) * len(shape) + (slice(count) if np.ndim(times) else 0,)
    fields = jax.tree.map(lambda x: x[asked], fields)

    outcome = fields.pop("outcome")
    if (known := concrete(outcome)) is not None and (known == Outcome.UNSTABLE).any():
        warnings.warn(_ON_A_RIDGE, PhysicsWarning, stacklevel=2)
    outcome = outcome * (outcome != Outcome.UNSTABLE)
    describe = functools.partial(failed_at, theory, inputs)
    fields = unless_failed(fields, outcome, "raise", describe, in_time=True)
    check_fast_reactions(theory, inputs, fields, times)
    fields |= {"converged": outcome == Outcome.FOUND, "times": xp.asarray(times)}
    return Evolution(**jax.device_put(fields), _theory=theory, _followed=True)


def _checked_times(times: Any, model: Model) -> Any:
    times = as_times(times, model.update)
    if model.update == "parallel" and not is_traced(times) and np.max(times) > MAX_PARALLEL_STEPS:
        raise TooLargeError(f"the limit is {MAX_PARALLEL_STEPS} steps, got {np.max(times):g}")
    return times


def _evolve_one(theory: Form, by_time: bool, inputs: Inputs, times: Array) -> dict[str, Array]:
    rates, valid = rates_at(theory.dynamics, inputs)
    logs = evaluate_log_rates(factors(theory.dynamics), inputs.values, jnp, Limits(lift=True))
    logs = jnp.where(valid & (logs > -1e5), logs, NEVER)
    tables, zero, outcome = follow(
        theory, start_of(theory, inputs), Logs(logs, rates == 0), logs, times
    )
    if by_time and theory.dynamics.update != "parallel":
        delay = times - jax.lax.stop_gradient(times)
        exact = jnp.where(rates == 0, NEVER, logs)
        tables = jax.vmap(functools.partial(_delayed, theory, exact))(tables, delay)
    look = functools.partial(observe, theory, followed=True)
    valid &= (times[0] >= 0) & (jnp.diff(times) >= 0).all()
    fields = jax.vmap(look, (0, None, 0))(tables, rates, zero)
    return {**fields, "outcome": jnp.where(valid, outcome, Outcome.INVALID)}


def _delayed(theory: Form, log_rates: Array, log_table: Array, delay: Array) -> Array:
    """``delay`` is zero but carries derivatives; a midpoint step gets the first two right."""

    def speed(x: Array) -> Array:
        return jnp.where(x < -600, 0, theory.change(x, log_rates) * jnp.exp(-jnp.maximum(x, -600)))

    return log_table + delay * speed(log_table + delay / 2 * speed(log_table))
