"""How a small wave behaves on a steady state: growth rates, and the diffusion coefficient."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from klsmft.analysis.solving import solve
from klsmft.analysis.state import ClusterState, Initial
from klsmft.analysis.waves.spectrum import (
    MAX_STATES,
    ROUND_OFF,
    Spectrum,
    require_few_states,
    spectra,
)
from klsmft.analysis.waves.vectors import along_and_across
from klsmft.closures.choice import choose_closure
from klsmft.errors import InputError, PhysicsWarning, warn, whole_number
from klsmft.lattices.cluster import ClusterSpec
from klsmft.lattices.supercell import period_of
from klsmft.memory import require_memory
from klsmft.models.chain import is_uneven
from klsmft.models.dynamics import Dynamics
from klsmft.models.filling import densities_of
from klsmft.models.finite import wave_vectors
from klsmft.models.model import Model, cluster_of, dynamics_of, values_of
from klsmft.models.rates.evaluation import evaluate_rates
from klsmft.models.values import as_values, require_untraced
from klsmft.progress import shows_progress
from klsmft.solvers.failure import OnFailure, Outcome, unless_failed

_DILUTE = 1e-12
"""An empty or a full lattice is taken as the limit of one with this many particles or holes."""


class Linearisation(NamedTuple):
    """A steady state, with the spectrum of each point in turn: None where it was not found."""

    state: ClusterState
    spectra: Iterator[Spectrum | None]

    def in_its_cell(self, phases: np.ndarray) -> np.ndarray:
        """Convert a wave's phases per cell of the lattice to phases per period of the state."""
        period = np.array(period_of(self.state._lattice))
        return np.asarray(phases @ np.pad(period, (0, len(period) == 1)).T)


def require_even(model: Model) -> None:
    """Refuse a chain whose sites differ, which has no waves."""
    if is_uneven(model):
        raise InputError(
            "waves need a uniform lattice, without ends or a PerSite, lanes or roads: give the "
            "bulk rules alone, at the density of the place in question"
        )


def linearised(
    model: Model,
    n: ClusterSpec,
    density: Any,
    initial: Initial | None,
    on_failure: OnFailure,
    period: Any = None,
) -> Linearisation:
    """Check the arguments, solve for the steady state, and linearise about it."""
    dynamics = dynamics_of(model)
    require_untraced("a calculation of waves", model, density, initial)
    require_even(model)
    require_few_states(cluster_of(model, n), dynamics.states, model.width)
    if (
        density is not None
        and not isinstance(density, dict)
        and densities_of(model) == 1
        and model.conserved
    ):
        density, full = as_values("density", density), 1 / model.width
        density = density + _DILUTE * (density == 0) - _DILUTE * (density == full)
    options: Any = {"initial": initial, "period": period, "on_failure": on_failure}
    state = solve(model, n, density, check_stability=False, **options)
    solution, problem = state._solution, state._problem
    if problem.lattice.uneven and problem.lattice.classes > 1:
        raise InputError("waves need a uniform state: give a density in place of initial")
    tables, zero, found = problem.plain_tables(solution), solution.zero, solution.converged
    rates = evaluate_rates(dynamics.rates, values_of(model))
    rates = np.broadcast_to(rates, (*found.shape, rates.shape[-1]))
    closure = choose_closure(problem.model, cluster_of(problem.model, n))
    each = spectra(closure, tables[found][:, 0], rates[found], zero[found])
    return Linearisation(state, (next(each) if good else None for good in found.flat))


@shows_progress("calculating waves")
def growth_rates(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    k: Any,
    k_across: Any = None,
    direction: Any = None,
    modes: int | None = None,
    initial: Initial | None = None,
    period: Any = None,
    on_failure: OnFailure = "raise",
) -> np.ndarray:
    """The complex rate λ of a small wave exp(ikx + λt) on the steady state.

    Of the cluster's modes at each k it gives the slowest, which has the largest real part. If that
    is positive, the state is unstable. For a conserved density and small k,

        λ = -i (dF/dc) k - D k².

    Args:
        model, n, density, initial, on_failure: as for `solve`, on a uniform lattice.
        k: wavenumbers along the field, in radians per site, or on a crystal per unit of length.
        k_across: in 2D and 3D, wavenumbers across the field; by default 0. It broadcasts with
            ``k``. In 3D its direction is as near to the y axis as it can be.
        direction: on a crystal, another direction for ``k``, as a Cartesian vector, an axis such as
            ``"y"``, or a vector of the cell such as ``"a"``.
        modes: give so many of the slowest modes, on a last axis.
        period: as for `solve`, for the waves on an ordered state. Two k are then equivalent if they
            differ by a wave vector that has this period.

    Returns:
        The complex λ, per unit of time, at each point, followed by the axes of ``k``.

    Raises:
        ConvergenceError: if the steady state is not found, or nothing moves in it.

    Warns:
        PhysicsWarning: if some Re λ is lost in round-off, and is given as 0.

    Example:
        >>> from klsmft import TASEP
        >>> print(growth_rates(TASEP(q=1), 1, density=0.25, k=np.pi / 2).round(6))
        (-1-0.5j)
    """
    require_untraced("growth_rates", k, k_across)
    parts = wave_vectors(dynamics_of(model).dim, as_values("k", k), k_across)
    shape, frame = parts[0].shape, along_and_across(dynamics_of(model), direction)
    count = 1 if modes is None else whole_number("modes", modes, 1)
    state, each = linear = linearised(model, n, density, initial, on_failure, period)
    points = state.converged.shape
    size = float(np.prod(points + shape, dtype=float))
    require_memory(size * (48.0 * count + 16 * MAX_STATES), "this table", "ask for fewer waves")
    waves = linear.in_its_cell(np.stack(parts, -1).reshape(-1, 2) @ frame)
    found = np.full((*points, len(waves), count), np.nan + 0j)
    outcome, lost = np.zeros(points, int), 0
    for point, spectrum in zip(np.ndindex(points), each, strict=True):
        if spectrum is None or spectrum.frozen:
            outcome[point] = Outcome.FROZEN if spectrum else Outcome.FOUND
            continue
        rates = spectrum.growth_rates(waves)[:, :count]
        if rates.shape[1] < count:
            raise InputError(f"the cluster has {rates.shape[1]} modes, got modes={count}")
        noise = abs(rates.real) < ROUND_OFF * spectrum.scale
        rates.real[noise] = rates.imag[abs(rates.imag) < ROUND_OFF * spectrum.scale] = 0
        found[point], lost = rates, lost + noise[abs(np.sin(waves / 2)).max(-1) > 1e-15].sum()
    if lost:
        message = f"{lost} of the waves neither grow nor decay within round-off: Re λ is given as 0"
        warn(message, PhysicsWarning)
    unless_failed((), outcome, on_failure, lambda _: "there are no growth rates")
    return found.reshape(points + shape + (count,) * (modes is not None))[()]


@shows_progress("calculating waves")
def diffusion_coefficient(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    across: bool = False,
    direction: Any = None,
    initial: Initial | None = None,
    period: Any = None,
    on_failure: OnFailure = "raise",
) -> np.ndarray:
    """The collective (chemical) diffusion coefficient: D in λ = -i (dF/dc) k - D k².

    Here λ is the rate of a long density wave, as in `growth_rates`. A negative D means that the gas
    separates into phases.

    Args:
        model: a uniform one with one conserved density.
        n, density, initial, period, on_failure: as for `solve`.
        across: in 2D and 3D, take D at right angles to the field or to ``direction``.
        direction: on a crystal, another direction than the field's, as for `growth_rates`.

    Returns:
        D at each point, in sites² per unit of time; on a crystal, in its own unit of length.

    Raises:
        ConvergenceError: if nothing moves in the steady state, or round-off would decide D.

    Warns:
        PhysicsWarning: along a current in 1D or 2D. The gas is then superdiffusive, and D grows
            without limit with n.

    Example:
        >>> from klsmft import KLS
        >>> print(f"{diffusion_coefficient(KLS(J=0.25, E=0, T=1), 4, density=0.3):.4f}")
        0.3852
    """
    require_even(model)
    if len(model.conserved) != 1:
        raise InputError(
            f"a diffusion coefficient needs one conserved density, and {model.name} has "
            f"{len(model.conserved)}: use growth_rates"
        )
    _require_connected(dynamics_of(model))
    way = along_and_across(dynamics_of(model), direction)[int(across)]
    if across and model.dim == 1:
        raise InputError("across needs a two-dimensional model")
    state, each = linear = linearised(model, n, density, initial, on_failure, period)
    _require_connected(state._dynamics)
    points = state.converged.shape
    found, outcome = np.full(points, np.nan), np.zeros(points, int)
    for point, spectrum in zip(np.ndindex(points), each, strict=True):
        if spectrum is None or spectrum.frozen:
            outcome[point] = Outcome.FROZEN if spectrum else Outcome.FOUND
            continue
        found[point], noise = spectrum.diffusion(linear.in_its_cell(way))
        if not noise <= 1e-5 * abs(found[point]):
            outcome[point] = Outcome.SINGULAR
    found = unless_failed(found, outcome, on_failure, lambda _: "the equations do not give D")
    flux, traffic = jax.device_get((state.species_flux, state.forward_flux + state.reverse_flux))
    if not across and model.dim < 3 and (abs(flux).max(-1) > 1e-8 * traffic).any():
        warn(_DRIVEN[model.dim], PhysicsWarning)
    return found[()]


def _require_connected(dynamics: Dynamics) -> None:
    if len(parts := dynamics.components) > 1:
        raise InputError(
            f"the hops divide the cell into {len(parts)} parts, each with a density and a "
            "diffusion coefficient of its own: use growth_rates, with modes"
        )


_DRIVEN = {
    1: "a driven chain is superdiffusive: D grows without limit with the cluster size, so this "
    "value describes only distances of about the cluster's",
    2: "along a current the 2D gas is just superdiffusive: D grows, very slowly, with the cluster "
    "size, so this value describes only distances of about the cluster's",
}
