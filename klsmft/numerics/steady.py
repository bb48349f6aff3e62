"""The steady state of a closed system."""

import functools
import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.closures.custom import ClosureFunction
from klsmft.errors import ConvergenceError, InputError, PhysicsWarning
from klsmft.hierarchy.cluster import ClusterSpec
from klsmft.models.mixing import mixes
from klsmft.models.model import Model, dynamics_of
from klsmft.models.values import is_traced
from klsmft.numerics.core.batching import lanes_for, map_points
from klsmft.numerics.core.failure import (
    INVALID_TRACED_INPUT,
    OnFailure,
    check_on_failure,
    concrete,
    raising_unless,
)
from klsmft.numerics.core.theory import Point, Theory
from klsmft.numerics.problem import checked_arguments, numbers_at, require_room, rescaled
from klsmft.numerics.solvers.newton import as_function_of_point, find_root
from klsmft.numerics.solvers.relaxation import RESOLUTION, check_evolvable, relax
from klsmft.numerics.state import NEGLIGIBLE, ClusterState, observe

Fields = dict[str, Array]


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

        def flux(filling: Array) -> Array:
            return steady_state(self._theory, self._model, filling, self._on_failure).flux

        filling = jnp.asarray(self._filling)
        return jax.jvp(flux, (filling,), (jnp.zeros_like(filling) + np.array([-1.0, 1.0]),))[1]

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
    fields, valid = _solve_all(theory, model, filling)
    fallback = theory.fallback if mixes(theory.dynamics) else None
    while fallback and not _surely(fields["converged"]):
        fields, fallback = _solve_failed(fallback, model, filling, fields), fallback.fallback
    fields = _settled(fields, valid, on_failure, theory, model, filling)
    return SteadyState(
        **fields,
        _theory=theory,
        _noisy=not mixes(theory.dynamics),
        _model=model,
        _filling=filling,
        _on_failure=on_failure,
    )


def _surely(flags: Array) -> bool:
    known = concrete(flags)
    return known is not None and bool(known.all())


@functools.partial(jax.jit, static_argnums=0)
def _solve_all(theory: Theory, model: Model, filling: Array) -> tuple[Fields, Array]:
    point, rates, valid = numbers_at(model, filling)
    lanes = lanes_for(theory.working_bytes)
    fields = map_points(functools.partial(_solve_one, theory), valid.shape, lanes, point, rates)
    return {**fields, "converged": fields["converged"] & valid}, valid


@functools.partial(jax.jit, static_argnums=0)
def _solve_failed(theory: Theory, model: Model, filling: Array, fields: Fields) -> Fields:
    def one(point: Point, rates: Array, valid: Array, earlier: Fields) -> Fields:
        again = valid & ~earlier["converged"]
        return jax.lax.cond(again, lambda: _solve_one(theory, point, rates), lambda: earlier)

    return map_points(one, fields["converged"].shape, 1, *numbers_at(model, filling), fields)


def _solve_one(theory: Theory, point: Point, rates: Array) -> Fields:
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
        "converged": found,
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
    factor = jnp.where(converged, 1.0, jnp.nan)
    if on_failure == "raise":
        factor *= raising_unless(valid.all(), InputError(INVALID_TRACED_INPUT))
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
