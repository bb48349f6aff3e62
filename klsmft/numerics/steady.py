"""The steady state of a closed system."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.closures.custom import ClosureFunction
from klsmft.errors import ConvergenceError, InputError, PhysicsWarning
from klsmft.hierarchy.cluster import ClusterSpec
from klsmft.models.filling import points_shape
from klsmft.models.mixing import mixes
from klsmft.models.model import Model, dynamics_of
from klsmft.models.values import array_module, is_traced
from klsmft.numerics.core.batching import Cost, map_points
from klsmft.numerics.core.failure import (
    INVALID_TRACED_INPUT,
    OnFailure,
    check_on_failure,
    concrete,
    raising_unless,
)
from klsmft.numerics.core.theory import Theory
from klsmft.numerics.problem import (
    Inputs,
    checked_arguments,
    inputs_at,
    numbers_at,
    require_room,
    rescaled,
)
from klsmft.numerics.solvers.newton import as_function_of_point, find_root
from klsmft.numerics.solvers.relaxation import RESOLUTION, check_evolvable, relax
from klsmft.numerics.state import NEGLIGIBLE, ClusterState, observe

Fields = dict[str, Any]
OnePoint = Callable[[Theory, Inputs], Fields]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(ClusterState):
    """The steady state of a cluster theory: see `solve`."""

    _model: Model
    _filling: Array
    _on_failure: OnFailure = field(metadata={"static": True})

    @property
    def collective_velocity(self) -> Array:
        """dF/dc, the speed of a density wave, in sites per unit of time."""
        if self._model.conserved != ((1,),):
            raise InputError(
                "the collective velocity is defined for one conserved species; "
                "flux_gradient gives the derivative in each density"
            )
        slopes = steady_slopes(self._theory, self._model, self._filling, self._on_failure)
        return jax.device_put(slopes["by_species"][..., 0])

    def __repr__(self) -> str:
        flux = concrete(self.flux)
        shown = "<traced>" if flux is None else np.array2string(flux, precision=10, threshold=8)
        return f"SteadyState({self._model!r}, n={self._theory.cluster.spec}, flux={shown})"


def solve(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    closure: ClosureFunction | None = None,
    on_failure: OnFailure = "raise",
) -> SteadyState:
    """The steady state of the n-cluster theory, on an infinite lattice.

    Correlations that reach beyond the cluster are neglected. Parameters and density may be arrays,
    and broadcast. Works under ``jit``, ``vmap``, ``grad`` and ``hessian``.

    Args:
        model: with a value for every parameter.
        n: the number of sites; in 2D 1, 2 or a rectangle ``(along, across)``.
        density: one for each species; left out if the rules conserve nothing.
        closure: in 1D, a function of your own in place of the Markov product: see `close`.
        on_failure: ``"raise"`` a `ConvergenceError`, or ``"mark"`` the point with NaN and
            ``converged = False``.

    >>> from klsmft import KLS
    >>> print(f"{solve(KLS(J=-1, E=3, T=0.5), 2, density=0.5).flux:.9f}")
    0.163494949
    """
    check_on_failure(on_failure)
    theory, filling = check_solvable(model, n, density, closure)
    warn_of_caveats(model, filling)
    return steady_state(theory, model, filling, on_failure)


def warn_of_caveats(model: Model, filling: Array) -> None:
    """Pass on what the model knows about where a uniform theory does not apply."""
    traced = any(map(is_traced, jax.tree.leaves((model, filling))))
    if not traced and (caveat := model._caveat(np.asarray(filling))):
        warnings.warn(caveat, PhysicsWarning, stacklevel=3)


def check_solvable(
    model: Model, n: ClusterSpec, density: Any = None, closure: ClosureFunction | None = None
) -> tuple[Theory, Array]:
    """Make every check of `solve` on its input and size, without solving."""
    if density is not None and not dynamics_of(model).conserved:
        raise InputError(f"{model.name} does not conserve particles: leave the density out")
    theory, filling, shape = checked_arguments(model, n, density, closure)
    if not mixes(theory.dynamics):
        check_evolvable(theory)
    require_room(theory, math.prod(shape))
    return theory, filling


def steady_state(
    theory: Theory, model: Model, filling: Array, on_failure: OnFailure
) -> SteadyState:
    """`solve`, once the arguments have been checked."""
    return SteadyState(
        **jax.device_put(at_every_point(_solve_one, theory, model, filling, on_failure)),
        _theory=theory,
        _noisy=not mixes(theory.dynamics),
        _model=model,
        _filling=filling,
        _on_failure=on_failure,
    )


def steady_slopes(theory: Theory, model: Model, filling: Any, on_failure: OnFailure) -> Fields:
    """The flux, and its derivatives ``by_parameter`` and ``by_species``, in place of a hole."""
    return at_every_point(_slopes_of_one, theory, model, filling, on_failure)


def at_every_point(
    one: OnePoint, theory: Theory, model: Model, filling: Array, on_failure: OnFailure
) -> Fields:
    """The fields of each point, from the first form of the equations that converges there."""
    shape = points_shape(model, filling)
    inputs, results = inputs_at(model, filling, shape), theory.table_size + 20
    fields = map_points(one, (theory,), shape, Cost(theory.working_bytes, results), (inputs,))
    fallback = theory.fallback if mixes(theory.dynamics) else None
    while fallback and not _surely(fields["converged"]):
        cost = Cost(max(fallback.working_bytes, 1e6), results)  # unbundled, to skip what is solved
        fields = map_points(_if_failed, (one, fallback), shape, cost, (inputs, fields))
        fallback = fallback.fallback
    return _settled(fields, fields.pop("valid"), on_failure, theory, model, filling)


def _surely(flags: Array) -> bool:
    known = concrete(flags)
    return known is not None and bool(known.all())


def _if_failed(one: OnePoint, theory: Theory, inputs: Inputs, earlier: Fields) -> Fields:
    again = earlier["valid"] & ~earlier["converged"]
    return jax.lax.cond(again, lambda: one(theory, inputs), lambda: earlier)


def _slopes_of_one(theory: Theory, inputs: Inputs) -> Fields:
    def flux(values: dict[str, Array], filling: Array) -> tuple[Array, Fields]:
        fields = _solve_one(theory, inputs._replace(values=values, filling=filling))
        return fields["flux"], fields

    (by_parameter, by_state), fields = jax.grad(flux, (0, 1), has_aux=True)(*inputs[:2])
    kept = ("flux", "forward_flux", "reverse_flux", "converged", "valid")
    slopes = {"by_parameter": by_parameter, "by_species": by_state[1:] - by_state[0]}
    return {name: fields[name] for name in kept} | slopes


def _solve_one(theory: Theory, inputs: Inputs) -> Fields:
    point, rates, valid = numbers_at(theory.dynamics, inputs)
    point = rescaled(point, theory.dynamics)
    if mixes(theory.dynamics):
        root, found = find_root(theory, point)
        if theory.fallback:  # a failed attempt must not leak NaN into the fallback's gradient
            point, rates = jax.tree.map(
                lambda x: jnp.where(found, x, jax.lax.stop_gradient(x)), (point, rates)
            )
        log_table = theory.log_table(as_function_of_point(theory, root, point), point.filling)
        zero = jnp.where(point.filling.min() < NEGLIGIBLE, NEGLIGIBLE, 1e-250)
    else:
        log_table, found = relax(theory, point)
        zero = jnp.asarray(RESOLUTION)
    return {
        **observe(theory, log_table, rates, zero, noisy=not mixes(theory.dynamics)),
        "converged": found & valid,
        "valid": valid,
    }


def _settled(
    fields: Fields,
    valid: Array,
    on_failure: OnFailure,
    theory: Theory,
    model: Model,
    filling: Array,
) -> Fields:
    """Raise for the points that failed, or fill them with NaN."""
    converged = fields["converged"]
    if _surely(converged):
        return fields
    factor = array_module(converged).where(converged, 1.0, jnp.nan)
    if on_failure == "raise":
        factor = factor * raising_unless(valid.all(), InputError(INVALID_TRACED_INPUT))
        failure = ConvergenceError(_failure_message(theory, model, filling, converged))
        factor *= raising_unless((converged.all() | ~valid.all()), failure)

    def scaled(values: Array) -> Array:
        return values * factor.reshape(factor.shape + (1,) * (values.ndim - factor.ndim))

    return {**jax.tree.map(scaled, fields), "converged": converged}


def _failure_message(theory: Theory, model: Model, filling: Array, converged: Array) -> str:
    where = ""
    inputs = {**model.parameters, "density": filling[..., 1:].sum(-1)}
    flags = concrete(converged)
    if flags is not None and not flags.all() and not any(map(is_traced, inputs.values())):
        first = {name: np.broadcast_to(value, flags.shape) for name, value in inputs.items()}
        where = " at " + ", ".join(f"{k} = {v[~flags][0]:g}" for k, v in first.items())
        where += f" ({(~flags).sum()} of {flags.size} points failed)" * (flags.size > 1)
    return (
        f"the {theory.cluster}-cluster equations could not be solved reliably{where}: "
        "try a smaller cluster, or on_failure='mark' to keep the other points"
    )
