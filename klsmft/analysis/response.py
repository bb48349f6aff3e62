"""How the steady state responds to each parameter, to each rule's rate and to the density."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from klsmft.analysis.problems.pose import pose, warn_of_caveats
from klsmft.analysis.problems.problem import Problem, Slopes, Solution, Weights
from klsmft.analysis.state import ClusterState, Initial, state_of
from klsmft.closures.custom import ClosureFunction
from klsmft.errors import InputError
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.filling import by_density
from klsmft.models.labels import by_label, labels_of, with_factors
from klsmft.models.model import Model, dynamics_of
from klsmft.models.values import array_module
from klsmft.progress import shows_progress
from klsmft.results.sensitivity import (
    Quantity,
    Sensitivity,
    SensitivityError,
    check_quantity,
    value_of,
)
from klsmft.solvers.failure import OnFailure, check_on_failure


@dataclass(frozen=True, eq=False)
class FluxGradient(Sensitivity):
    """The `Sensitivity` of the flux, which `flux_gradient` returns.

    Attributes:
        flux: the steady flux; another name for ``value``.
    """

    flux: Any = field(init=False, repr=False)

    def __post_init__(self) -> None:
        vars(self)["flux"] = self.value


@shows_progress("differentiating")
def sensitivity(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    of: Quantity = "flux",
    size: int | None = None,
    initial: Initial | None = None,
    closure: ClosureFunction | None = None,
    period: Any = None,
    on_failure: OnFailure = "raise",
    check_stability: bool = True,
) -> Sensitivity:
    """A result R of the steady state with all its first derivatives, at every point.

    The derivatives are those of the closed equations, without finite differences. At a kink of the
    rates, such as ``E = 4|J|`` in KLS, each is the mean of the two one-sided derivatives.

    Args:
        model, n, density, size, initial, closure, period: as for `solve`.
        of: what R is. That is ``"flux"``; ``"density"``; a rule by its name or its text, for its
            frequency; or a function that takes the state and gives one number for each point, in
            ``jax.numpy``.
        on_failure, check_stability: as for `solve`.

    Returns:
        A `Sensitivity` with R, its derivatives in each parameter and in the density, and the degree
        of rate control of each rule. For the flux it is a `FluxGradient`.

    Example:
        >>> from klsmft import Model
        >>> rules = {"0 -> 1": "a", "1 -> 0": {"rate": "k", "name": "product"}}
        >>> turnover = sensitivity(Model(rules, {"a": 1, "k": 3}), 1, of="product")
        >>> print(f"{turnover.value:.4f} {turnover.parameters['k']:.4f}")
        0.7500 0.0625
        >>> {rule: round(float(degree), 6) for rule, degree in turnover.rate_control.items()}
        {'0 -> 1': 0.75, 'product': 0.25}
    """
    check_on_failure(on_failure)
    label = check_quantity(model, of)
    posed = functools.partial(
        pose, n=n, density=density, size=size, initial=initial, closure=closure, period=period
    )
    problem = posed(model)
    slopes = _slopes(problem, of, on_failure)
    warn_of_caveats(slopes.solution, check_stability)
    state = state_of(slopes.solution)
    value, (parameters, by_c) = value_of(of, state), _derivatives(slopes)
    divisor = _divisor(value)[..., None]
    controls = {
        name: x / divisor.reshape(divisor.shape + (1,) * (x.ndim - divisor.ndim))
        for name, x in slopes.by_place.items()
    }
    return (FluxGradient if of == "flux" else Sensitivity)(
        value,
        parameters,
        by_c,
        state.converged,
        **jax.device_put(controls),
        model=model,
        of=label,
        method=f"n = {problem.cluster}",
        _rate_control=functools.partial(_rate_control, posed, model, of, on_failure, value),
        _closure_error=functools.partial(_closure_error, slopes, of),
    )


def flux_gradient(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    size: int | None = None,
    initial: Initial | None = None,
    closure: ClosureFunction | None = None,
    period: Any = None,
    on_failure: OnFailure = "raise",
    check_stability: bool = True,
) -> FluxGradient:
    """The steady flux with all its first derivatives: the `sensitivity` of the flux.

    Args:
        model, n, density, size, initial, closure, period: as for `solve`.
        on_failure, check_stability: as for `solve`.

    Returns:
        A `FluxGradient`, with the flux F as ``flux``, ∂F/∂p for each parameter p in ``parameters``,
        and ∂F/∂c as ``density``.

    Example:
        >>> from klsmft import TASEP
        >>> gradient = flux_gradient(TASEP(q=2), 1, density=0.25)
        >>> print(f"{gradient.parameters['q']:.4f} {gradient.density:.4f}")
        0.1875 1.0000
    """
    options: Any = {"size": size, "initial": initial, "closure": closure, "on_failure": on_failure}
    found = sensitivity(
        model, n, density, period=period, check_stability=check_stability, **options
    )
    assert isinstance(found, FluxGradient)
    return found


def _slopes(problem: Problem, of: Quantity, on_failure: OnFailure) -> Slopes:
    weights = _weights_of(of, problem.steady(on_failure)) if callable(of) else problem.weights(of)
    return problem.slopes(weights, on_failure)


def _weights_of(function: Any, solution: Solution) -> Weights:
    """The derivative of a function of the state, in each array of the solution."""
    fixed, shape = replace(solution.problem, solvable=False), solution.converged.shape

    def total(arrays: Weights) -> Any:
        value = function(state_of(solution._replace(problem=fixed, **arrays._asdict())))
        if not isinstance(value, jax.Array) or value.shape != shape:
            got = f"shape {value.shape}" if hasattr(value, "shape") else f"{value!r:.60}"
            raise InputError(
                f"of must give an array with the shape of the points, {shape}; got {got}"
            )
        return value.sum()

    try:
        weights = jax.grad(total)(
            Weights(*(jnp.asarray(getattr(solution, x)) for x in Weights._fields))
        )
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        raise InputError("of is differentiated by JAX: use jax.numpy, not float or NumPy") from None
    return Weights(*map(array_module(weights).asarray, weights))


def _derivatives(slopes: Slopes) -> tuple[dict[str, Any], Any]:
    """The derivatives by parameter, in the model's order; and by density, if one is conserved."""
    problem, model = slopes.solution.problem, slopes.solution.problem.model
    has_density = model.conserved and problem.filling is not None
    density = by_density(model, slopes.by_species) if has_density else None
    by_parameter, density = jax.device_put((slopes.by_parameter, density))
    return {name: by_parameter[name] for name in model.parameters}, density


def _divisor(value: Any) -> Any:
    """The value with NaN in place of 0, where ∂ ln R has no meaning."""
    return (xp := array_module(value)).where(xp.asarray(value) == 0, np.nan, xp.asarray(value))


@shows_progress("differentiating")
def _rate_control(
    posed: Any, model: Model, of: Quantity, on_failure: OnFailure, value: Any
) -> dict[str, Any]:
    """∂ ln R / ∂ ln(rate) for each rule, as the derivative in a factor of 1 on its rate."""
    scaled, factors = with_factors(model, by_label(dynamics_of(model)))
    slopes = _slopes(replace(posed(scaled), start_given=True), of, on_failure).by_parameter
    pairs = zip(labels_of(dynamics_of(model)), factors, strict=True)
    return {label: jax.device_put(slopes[factor] / _divisor(value)) for label, factor in pairs}


@shows_progress("solving another cluster")
def _closure_error(own: Slopes, of: Quantity) -> SensitivityError:
    found = [own]

    def solved(problem: Problem) -> ClusterState:
        found.append(_slopes(problem, of, "mark"))
        return state_of(found[-1].solution)

    n, (value,) = state_of(own.solution)._changes(lambda state: [value_of(of, state)], solved)
    changes = jax.tree.map(lambda a, b: abs(a - b), _derivatives(own), _derivatives(found[-1]))
    return SensitivityError(n, value, *changes)
