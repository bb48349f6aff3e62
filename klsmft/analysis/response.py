"""How the flux responds to each parameter and to the density."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from klsmft.analysis.caveats import warn_of_caveats
from klsmft.analysis.problems.attempts import steady_fields
from klsmft.analysis.problems.start import Initial
from klsmft.analysis.steady import check_solvable
from klsmft.closures.custom import ClosureFunction
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.chain import by_site
from klsmft.models.filling import by_density, gives_start
from klsmft.models.model import Model
from klsmft.solvers.failure import OnFailure, check_on_failure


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
    """``[..., left or right]``: the same for those. But for parallel update, all add up to 1."""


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
    if size is not None or by_site(model):
        from klsmft.analysis.problems.chain import chain_problem
        from klsmft.analysis.problems.chain_gradient import flux_slopes

        found = flux_slopes(chain_problem(model, n, size, density, initial, closure), on_failure)
    else:
        theory, inputs = check_solvable(model, n, density, closure, initial)
        found = steady_fields(theory, inputs, on_failure, slopes=True)
        start_given = gives_start(model, density, initial)
        warn_of_caveats(model, theory, inputs, start_given, check_stability)
    slope = by_density(model, found["by_species"])
    found = jax.device_put(
        {**found, "by_density": slope if model.conserved and initial is None else None}
    )
    by_parameter = {name: found["by_parameter"][name] for name in model.parameters}
    shares = found.get("control"), found.get("end_control")
    return FluxGradient(
        found["flux"], by_parameter, found["by_density"], found["converged"], *shares
    )
