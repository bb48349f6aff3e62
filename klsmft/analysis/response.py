"""How the flux responds to each parameter and to the density."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jax import Array

from klsmft.analysis.problems.pose import pose, warn_of_caveats
from klsmft.analysis.problems.problem import Slopes
from klsmft.analysis.state import ClusterState, Initial, state_of
from klsmft.closures.custom import ClosureFunction
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.filling import by_density
from klsmft.models.model import Model
from klsmft.solvers.failure import OnFailure, check_on_failure


class GradientError(NamedTuple):
    """How much each part of a `FluxGradient` changes from the cluster ``n``."""

    n: ClusterSpec
    flux: Array
    parameters: Mapping[str, Array]
    density: Array | None


@dataclass(frozen=True, eq=False)
class FluxGradient:
    """The flux and its derivatives, point by point."""

    flux: Array
    parameters: Mapping[str, Array]
    """∂F/∂(parameter), by name; ``[..., site]`` for a `PerSite`."""
    density: Array | None
    """∂F/∂c; ``[..., species]`` for several species; None without a conserved density."""
    converged: Array
    control: Array | None = None
    """``[..., site]``, on a chain: ∂ ln F / ∂ ln(the rates at that site), without the end rules."""
    end_control: Array | None = None
    """``[..., left or right]``: the same for those. They sum to 1 with `control`, except under
    parallel update."""
    _state: ClusterState = field(default=None, repr=False)  # type: ignore[assignment]

    @functools.cached_property
    def closure_error(self) -> GradientError:
        """The change from the cluster of about half the size; for the smallest, to the next."""
        problem, (n, flux, _) = self._state._problem, self._state.closure_error
        theirs = self if problem.is_exact else _gradient(problem.for_comparison().slopes("mark"))
        slopes = ((each.parameters, each.density) for each in (self, theirs))
        return GradientError(n, flux, *jax.tree.map(lambda a, b: abs(a - b), *slopes))


def flux_gradient(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    size: int | None = None,
    initial: Initial | None = None,
    closure: ClosureFunction | None = None,
    on_failure: OnFailure = "raise",
    check_stability: bool = True,
) -> FluxGradient:
    """The steady flux with all its first derivatives, at every point. Arguments as for `solve`.

    At a kink of the rates, such as E = 4|J|, each is the mean of the two one-sided derivatives.

    >>> from klsmft import TASEP
    >>> gradient = flux_gradient(TASEP(q=2), 1, density=0.25)
    >>> print(f"{gradient.parameters['q']:.4f} {gradient.density:.4f}")
    0.1875 1.0000
    """
    check_on_failure(on_failure)
    problem = pose(model, n, density, size=size, initial=initial, closure=closure)
    slopes = problem.slopes(on_failure)
    warn_of_caveats(slopes.solution, check_stability)
    return _gradient(slopes)


def _gradient(slopes: Slopes) -> FluxGradient:
    state, problem = state_of(slopes.solution), slopes.solution.problem
    model, has_density = problem.model, problem.model.conserved and problem.filling is not None
    density = by_density(model, slopes.by_species) if has_density else None
    by_parameter, density, control, end_control = jax.device_put(
        (slopes.by_parameter, density, slopes.control, slopes.end_control)
    )
    in_order = {name: by_parameter[name] for name in model.parameters}
    return FluxGradient(state.flux, in_order, density, state.converged, control, end_control, state)
