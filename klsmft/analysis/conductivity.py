"""The conductivity of a crystal: how the flux responds to a small field in any direction."""

import dataclasses
from typing import Any

import jax
import numpy as np
import sympy
from jax import Array

from klsmft.analysis.problems.pose import pose, warn_of_caveats
from klsmft.analysis.problems.problem import Solution, Weights
from klsmft.errors import InputError, RoundOffWarning
from klsmft.lattices.cluster import ClusterSpec
from klsmft.lattices.supercell import period_of
from klsmft.models.crystal.field import COMPONENTS, STEP, vector_steps
from klsmft.models.dynamics import blame
from klsmft.models.labels import unused_names, with_rules
from klsmft.models.model import Model, dynamics_of
from klsmft.models.parameters import parameter_called
from klsmft.models.rates.expressions import substituted, with_values_in
from klsmft.models.rules import Rule
from klsmft.models.values import array_module
from klsmft.progress import shows_progress
from klsmft.solvers.failure import OnFailure, check_on_failure


@shows_progress("differentiating")
def conductivity(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    field: str = "E",
    period: Any = None,
    on_failure: OnFailure = "raise",
    check_stability: bool = True,
) -> Array:
    """The conductivity tensor of a crystal, σ[i, j] = ∂(flux along i) / ∂(field along j).

    It is taken at the model's own field, so give E = 0 for the ohmic conductivity. The flux is per
    site: for ions of charge q, multiply by q² × (sites per volume) × (the attempt frequency).

    Args:
        model: one with ``lattice=``.
        n, density, period, on_failure, check_stability: as for `solve`.
        field: the parameter for the field's strength. It must enter the rates only through the work
            of a hop, as in ``E*ds`` or ``E*dx``.

    Returns:
        An array ``[..., i, j]``, in Cartesian axes.

    Raises:
        InputError: if the model is not a crystal, or the field enters its rates in another way.

    Example:
        >>> from klsmft import KLS
        >>> sigma = conductivity(KLS(J=0, E=0, T=2, lattice="square"), 1, density=0.5)
        >>> print(sigma.round(6) + 0)  # c (1 - c) / T
        [[0.125 0.   ]
         [0.    0.125]]
    """
    check_on_failure(on_failure)
    if not (lattice := dynamics_of(model).lattice).crystal:
        raise InputError(
            "conductivity needs a model with lattice=, such as 'square'; without one, "
            "flux_gradient gives ∂flux/∂E along the field"
        )
    field = parameter_called(model, field)
    names = unused_names(model, "field_", len(lattice.vectors[0]))
    rules = tuple(_with_field(rule, field, names) for rule in dynamics_of(model).rules)
    solution = pose(model, n, density, period=period).steady(on_failure)
    warn_of_caveats(solution, check_stability, ignored=RoundOffWarning)

    # Differentiate in an extra field δE = 0. A new first axis of points has the flux's components.
    xp, points = array_module(solution), solution.converged.shape
    zeros = np.zeros((len(names),) + (1,) * len(points))
    perturbed = with_rules(model, rules, dict.fromkeys(names, zeros))
    cell = None if period is None else period_of(solution.problem.lattice)
    problem = pose(perturbed, n, density, period=cell)
    weights = Weights(np.moveaxis(_steps(solution), -1, 0)[..., None, :], np.zeros(1))
    slopes = problem.slopes(weights, on_failure).by_parameter
    tensor = xp.moveaxis(xp.stack([slopes[name] for name in names], -1), 0, -2)
    return jax.device_put(xp.where(solution.converged[..., None, None], tensor, np.nan))


def _with_field(rule: Rule, field: str, names: list[str]) -> Rule:
    """The rule with E s + δE·d in place of the work E s, where s is ds, dx, dy or dz.

    d is the vector of the hop, and ``names`` are the parameters for the components of δE.
    """
    strength = sympy.Symbol(field)
    if not (rule.hop.formula if rule.hop else rule.rate).has(strength):
        return rule
    extra = sum(sympy.Symbol(e) * sympy.Symbol(d) for e, d in zip(names, COMPONENTS, strict=False))
    for step in map(sympy.Symbol, (STEP, *COMPONENTS)):
        if rule.hop and step.name in dict(rule.hop.geometry):
            formula = substituted(rule.hop.formula, {strength: (strength * step + extra) / step})
            if not formula.has(1 / step):
                return dataclasses.replace(rule, rate=with_values_in(formula, rule.hop.geometry))
    with blame(rule.text):
        raise InputError(
            f"to turn the field, {field} must appear only in the product {field}*ds or {field}*dx"
        )


def _steps(solution: Solution) -> np.ndarray:
    """``[..., rule, axis]``: what each move adds to the flux, with each site moved by some φ.

    A steady flux does not depend on where in its cell each site is said to be. With the φ that
    minimises Σ frequency × step², a fast hop that leads nowhere has no step, so its round-off
    cannot drown the flux through a bottleneck.
    """
    dynamics, points = solution.problem.dynamics, solution.converged.shape
    steps = np.array(np.broadcast_to(each := vector_steps(dynamics)[0], (*points, *each.shape)))
    if array_module(solution) is not np or dynamics.lattice.classes == 1:
        return steps
    gains = np.zeros((len(dynamics.rules), dynamics.lattice.classes))
    for k, rule in enumerate(dynamics.rules):
        for site, old, new in zip(rule.sites, rule.before, rule.after, strict=True):
            gains[k, dynamics.lattice.place(site)] += (new > 0) - (old > 0)
    for point in map(tuple, np.argwhere(solution.converged)):
        root = np.sqrt(solution.frequencies[point].sum(0))[:, None]
        steps[point] -= gains @ np.linalg.lstsq(root * gains, root * steps[point])[0]
    return steps
