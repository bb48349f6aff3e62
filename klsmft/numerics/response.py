"""How the flux responds to each parameter and to the density."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from klsmft.closures.custom import ClosureFunction
from klsmft.hierarchy.cluster import ClusterSpec
from klsmft.models.filling import points_shape
from klsmft.models.model import Model
from klsmft.numerics.core.failure import OnFailure, check_on_failure
from klsmft.numerics.steady import check_solvable, steady_state, warn_of_caveats


@dataclass(frozen=True, eq=False)
class FluxGradient:
    """The flux and its derivatives, point by point."""

    flux: Array
    parameters: Mapping[str, Array]
    """∂F/∂(parameter), by name."""
    density: Array | None
    """∂F/∂c; ``[..., species]`` for several species, and None if nothing is conserved."""
    converged: Array


def flux_gradient(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    closure: ClosureFunction | None = None,
    on_failure: OnFailure = "raise",
) -> FluxGradient:
    """The steady flux with all its first derivatives, at every point. Arguments as for `solve`.

    At a kink of the rates, such as E = 4|J|, each is the mean of the two one-sided derivatives.

    >>> from klsmft import TASEP
    >>> gradient = flux_gradient(TASEP(q=2), 1, density=0.25)
    >>> print(f"{gradient.parameters['q']:.4f} {gradient.density:.4f}")
    0.1875 1.0000
    """
    check_on_failure(on_failure)
    theory, filling = check_solvable(model, n, density, closure)
    warn_of_caveats(model, filling)
    shape = points_shape(model, filling)

    def flux(model: Model, filling: Array) -> tuple[Array, Array]:
        state = steady_state(theory, model, filling, on_failure)
        return state.flux, state.converged

    # With its own copy of every input, each point's derivative stays apart from the others'.
    copies = jax.tree.map(lambda value: jnp.broadcast_to(jnp.asarray(value, float), shape), model)
    fillings = jnp.broadcast_to(filling, (*shape, filling.shape[-1]))
    value, pull_back, converged = jax.vjp(flux, copies, fillings, has_aux=True)
    by_parameter, by_state = pull_back(jnp.ones(shape))
    mark = jnp.where(converged, 1.0, jnp.nan)
    by_species = (by_state[..., 1:] - by_state[..., :1]) * mark[..., None]  # in place of a hole
    return FluxGradient(
        flux=value,
        parameters={name: slope * mark for name, slope in by_parameter.parameters.items()},
        density=(by_species[..., 0] if model.species == 1 else by_species)
        if model.conserved
        else None,
        converged=converged,
    )
