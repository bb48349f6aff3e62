"""How a result responds to each parameter, and to the rate of each rule."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.errors import InputError
from klsmft.estimate import Estimate
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.dynamics import Dynamics
from klsmft.models.labels import rules_called
from klsmft.models.model import Model, dynamics_of, values_of
from klsmft.models.rates.evaluation import evaluate_rates
from klsmft.models.values import along_sites, array_module
from klsmft.solvers.batching import Cost, map_points
from klsmft.solvers.failure import shown

Quantity = str | Callable[[Any], Any]
"""``"flux"``, ``"density"``, a rule for its frequency, or a function of the result."""


class SensitivityError(NamedTuple):
    """By how much the value and each derivative of a `Sensitivity` differ at the cluster ``n``."""

    n: ClusterSpec
    value: Any
    parameters: Mapping[str, Any]
    density: Any


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """A result R with its first derivatives, at every point.

    It is returned by `sensitivity`, and by the method of that name on an exact state or a
    simulation. From a simulation, the value and each derivative are an `Estimate`. ``print`` lists
    them all.

    Attributes:
        value: R itself.
        parameters: ∂R/∂(parameter), by name. For a `PerSite` it has a last axis of sites.
        density: ∂R/∂c, with a last axis of species if there are several densities. It is None
            except in the theory of a conserved density.
        converged: false at each point that failed, with ``on_failure="mark"``.
        control: in the theory of a chain, ∂ ln R / ∂ ln(the bulk rates at one site), as
            ``[..., site]``. On lanes it is ``[..., site, lane]``; on a network it is
            ``[..., bond]``, for the rules of two sites. Elsewhere it is None.
        end_control: the same derivative for the rules at each end, as ``[..., left or right]``. For
            a flux or a frequency, these and all of `control` sum to 1, except under parallel
            update.
        of: the name of R.
        method: how R was found, which is ``"exact"``, ``"simulation"`` or a cluster such as
            ``"n = 4"``.
        road_control: in the theory of a network, ∂ ln R / ∂ ln(all rates on one edge or road), as
            ``[..., edge]``.
        junction_control: in the theory of a network, ∂ ln R / ∂ ln(the rates on one node, and on
            all the bonds that touch it), as ``[..., node]``.
        model: in the theory, the model that was solved.
    """

    value: Any
    parameters: Mapping[str, Any]
    density: Any = None
    converged: Any = True
    control: Any = None
    end_control: Any = None
    of: str = "flux"
    method: str = field(default="", repr=False)
    _rate_control: Callable[[], Mapping[str, Any]] = field(default=dict, repr=False)
    _closure_error: Callable[[], SensitivityError] | None = field(default=None, repr=False)
    road_control: Any = field(default=None, kw_only=True, repr=False)
    junction_control: Any = field(default=None, kw_only=True, repr=False)
    model: Model | None = field(default=None, kw_only=True, repr=False)

    def __str__(self) -> str:
        slopes = [
            *self.parameters.items(),
            *[("density", self.density)] * (self.density is not None),
        ]
        rows = [(self.of, self.value), *((f"d({self.of})/d({name})", x) for name, x in slopes)]
        lines = (f"{name} = {x if isinstance(x, Estimate) else shown(x)}" for name, x in rows)
        return "\n".join([f"Sensitivity ({self.method})", *lines])

    @functools.cached_property
    def rate_control(self) -> Mapping[str, Any]:
        """Each rule's degree of rate control, ∂ ln R / ∂ ln(its rate), by its name or its text.

        Both directions of a rule change together, which keeps their ratio, unless they have
        different names. The degrees sum to 1 for a flux or a frequency, and to 0 for a density,
        except under parallel update. They are NaN where R = 0, and are worked out when asked for.
        """
        return self._rate_control()

    @functools.cached_property
    def closure_error(self) -> SensitivityError | None:
        """In the theory, how much these numbers change at a cluster of about half the size.

        It has that cluster as ``n``, and the changes as ``value``, ``parameters`` and ``density``.
        For an exact lattice or a simulation it is None.
        """
        return self._closure_error() if self._closure_error else None


def check_quantity(model: Model, of: Quantity) -> str:
    """Refuse a quantity that the model does not have, and return its name."""
    if callable(of):
        return getattr(of, "__name__", "result").replace("<lambda>", "result")
    if not isinstance(of, str):
        raise InputError(f"of is a rule, 'flux', 'density' or a function, got {of!r:.60}")
    if of not in ("flux", "density"):
        rules_called(dynamics_of(model), of, also=("flux", "density"))
    return of


def value_of(of: Quantity, result: Any) -> Any:
    """The quantity, read off a result."""
    if callable(of):
        return of(result)
    return getattr(result, of) if of in ("flux", "density") else result.frequency(of)


def rate_slopes(model: Model, shape: tuple[int, ...]) -> dict[str, Any]:
    """``[..., site, rule]``: the derivative of each rate in each parameter's value at that site."""
    values, xp = values_of(model), array_module(model)
    if not values:
        return {}
    lattice = dynamics_of(model).lattice
    spread = {name: xp.broadcast_to(along_sites(x, lattice), shape) for name, x in values.items()}
    cost = Cost(1e3, len(values) * len(dynamics_of(model).rules))
    return dict(map_points(_rate_slopes_at_one_site, (dynamics_of(model),), shape, cost, (spread,)))


def _rate_slopes_at_one_site(dynamics: Dynamics, values: dict[str, Array]) -> dict[str, Array]:
    def rates(values: dict[str, Array]) -> Array:
        return evaluate_rates(dynamics.rates, values, jnp)[np.array(dynamics.rate_index)]

    return dict(jax.jacfwd(rates)(values))
