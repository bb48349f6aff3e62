"""The variance of a current, from the closed equations.

Let f(configuration) be the expected future current from that configuration, less its steady value.
Q + f - t × flux is then a martingale, whose variance grows by the mean square of its jumps:

    Var Q / t = Σ over moves of ⟨rate × (what the move counts + the change in f)²⟩.

In the closure f is the adjoint of the flux, as in its gradient: a sum over the clusters' patterns.
What that leaves out is the part of f which is quadratic in the density far apart. It matters where
a driven gas has slow density waves.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from klsmft.analysis.problems.pose import pose, warn_of_caveats
from klsmft.analysis.problems.problem import LinearEquations, Noise, Problem, Solution
from klsmft.analysis.state import Initial, state_of
from klsmft.errors import (
    InputError,
    PhysicsWarning,
    RoundOffWarning,
    TooLargeError,
    share_of_points,
    warn,
)
from klsmft.estimate import float_if_single
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.chain import is_uneven
from klsmft.models.finite import lattice_shape
from klsmft.models.model import Model, dynamics_of
from klsmft.models.values import require_untraced
from klsmft.progress import counted, shows_progress
from klsmft.results.counting import counted_by
from klsmft.solvers.failure import OnFailure, Outcome, check_on_failure, unless_failed

_SPREAD = 1.0
"""Above this Péclet number, the variance on an open chain is compared with another cluster's.

That number is (net flux / gross flux) × the standard deviation of the place where the noise arises,
in widths of a particle.
"""
_SLOW = 0.03
"""The relative change from that cluster, above which it counts as converging slowly."""


@shows_progress("finding the variance")
def current_variance(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    of: str = "flux",
    size: Any = None,
    initial: Initial | None = None,
    period: Any = None,
    on_failure: OnFailure = "raise",
    check_stability: bool = True,
) -> Any:
    """The limit of Var Q(t) / t in the steady state, where Q is the time integral of the flux.

    It is exact where the cluster is the whole chain. Otherwise it neglects the part of Q that is
    quadratic in density fluctuations far apart, which matters where a driven gas has slow density
    waves.

    Args:
        model: as for `solve`, but not on lanes or a network.
        n, density, initial, period, on_failure, check_stability: as for `solve`.
        of: ``"flux"``; or a rule by its name or its text, to integrate its frequency instead.
        size: of the lattice, as for `simulate`. On a uniform lattice the variance falls as 1 /
            sites, and without a size it is given times the number of sites.

    Returns:
        The variance per unit of time, as a float, or as an array with the shape of the points.

    Warns:
        PhysicsWarning: where it converges slowly with n, or not at all. That is at maximal current,
            on the coexistence line, and on a driven ring or plane.

    Example:
        >>> from klsmft import TASEP
        >>> chain = TASEP(q=1, alpha=0.2, beta=1)
        >>> print(f"{current_variance(chain, 2, size=100):.6f}")  # α (1 - α) (1 - 2α)
        0.096000
    """
    check_on_failure(on_failure)
    dynamics = dynamics_of(model)
    counted_by(dynamics, dynamics.lattice, of)  # checks `of` before any work is done
    require_variance(model)
    uneven, sites = is_uneven(model), 1
    if size is not None and not uneven:
        sites, size = math.prod(lattice_shape(dynamics, size)), None
    problem = pose(model, n, density, size=size, initial=initial, period=period)
    require_untraced("current_variance", problem)
    solution = problem.steady(on_failure)
    noise = _noise(solution, of, on_failure)
    shock = _holds_shock(solution)
    # A shock and round-off get warnings of their own, in place of those about the flux.
    quieter = solution._replace(caveat=solution.caveat * ~shock) if shock.any() else solution
    warn_of_caveats(quieter, check_stability, ignored=RoundOffWarning)
    for caveat in _caveats(solution, of, noise, shock):
        warn(caveat)
    variance = np.maximum(noise.variance.sum((-2, -1)), 0)
    variance *= variance > 1e-15 * noise.gross.sum((-2, -1))
    variance *= np.any(solution.frequencies, axis=(-2, -1))  # a density of 0 was solved as 1e-100
    return float_if_single(variance * (1 if uneven else problem.lattice.classes / sites))


def require_variance(model: Model) -> None:
    """Refuse a model for which the theory gives no variance."""
    if dynamics_of(model).lattice.has_lanes_or_roads:
        raise InputError(
            "the theory has no variance on lanes or a network: use that of solve_exact or simulate"
        )


def _noise(solution: Solution, of: str, on_failure: OnFailure) -> Noise:
    """``[..., class of site, rule]``: what each kind of move adds to the variance."""
    problem, weights = solution.problem, solution.problem.weights(of)
    found = np.full((2, *np.shape(solution.frequencies)), np.nan)
    for at in counted("point by point", list(map(tuple, np.argwhere(solution.converged)))):
        f = _adjoint(problem.linearised(solution, at, weights, None, 0.0))
        found[:, *at] = problem.noise(solution, at, weights.frequencies, f)
    failed = solution.converged & ~np.isfinite(found).all((0, -2, -1))
    what = f"the variance of {problem.model!r} could not be found"
    outcome = np.asarray(Outcome.SINGULAR * failed)
    return Noise(*unless_failed([*found], outcome, on_failure, lambda x: what + share_of_points(x)))


def _adjoint(equations: LinearEquations) -> np.ndarray:
    """f = c K⁻¹ M, so that a change δx adds f δx to the time integral of the result.

    K may be singular. With G = (K + s M)⁻¹ M and a tiny s, the sum (1 + sG + s²G² - 3s³G³) G is
    K⁻¹M for every mode that decays, and 0 for one that is conserved.
    """
    from klsmft.solvers.shifted import factorised  # SciPy is slow to import

    K, M, c, *_, s = equations
    try:
        solve = factorised((K + s * M).T)
    except RuntimeError:
        return np.nan * c
    terms = [solve(c) @ M]
    for _ in range(3 * bool(s)):
        terms.append(s * (solve(terms[-1]) @ M))
    return np.asarray(np.array([1, 1, 1, -3])[: len(terms)] @ terms)


def _holds_shock(solution: Solution) -> np.ndarray:
    from klsmft.theory.sparse.point import Caveat

    on_chain = solution.problem.lattice.uneven and solution.caveat is not None
    return np.asarray(
        solution.caveat == Caveat.SHOCK if on_chain else np.zeros_like(solution.converged)
    )


def _caveats(
    solution: Solution, of: str, noise: Noise, shock: np.ndarray
) -> Iterator[PhysicsWarning]:
    problem, state = solution.problem, state_of(solution)
    variance, gross = (x.sum((-2, -1)) for x in noise)
    # Between walls the total displacement is bounded, so the variance of the flux is truly 0.
    walled = problem.lattice.ends and problem.dynamics.conserved and of == "flux"
    if (lost := variance < 1e-11 * gross).any() and not walled:
        yield RoundOffWarning(
            f"the variance is too small a difference to be calculated{share_of_points(lost)}: it "
            f"is below {1e-11 * gross[lost].max():.0e}, and its digits may be round-off"
        )
    if problem.is_exact or walled:
        return
    traffic = np.asarray(state.forward_flux + state.reverse_flux) + 1e-300
    drive = abs(np.asarray(state.species_flux)).sum(-1) / traffic
    if problem.dynamics.conserved and problem.dynamics.dim < 3:
        if (growing := ((drive > 1e-9) | (of != "flux")) & (variance > 0)).any():
            what = "a driven" if of == "flux" else "the count of a rule on a"
            where = "ring" if problem.dynamics.dim == 1 else "plane"
            yield PhysicsWarning(
                f"for {what} {where} that conserves particles{share_of_points(growing)}, the true "
                "variance times the number of sites grows without limit with the size. The "
                "theory's does not converge to it, and may be far off either way: simulate, or use "
                "solve_exact"
            )
    elif shock.any():
        yield PhysicsWarning(
            f"the chain holds a shock or is near the coexistence line{share_of_points(shock)}: the "
            "true shock wanders, so the theory's variance does not converge to the true one. "
            "Simulate"
        )
    if problem.lattice.ends and not problem.dynamics.conserved:
        shares = noise.variance.sum(-1) / (variance[..., None] + 1e-300)
        x = np.arange(problem.lattice.length) / problem.dynamics.width
        spread = np.sqrt(abs(shares @ x**2 - (shares @ x) ** 2))
        if (suspect := (spread * drive > _SPREAD) & (variance > 0) & ~shock).any():
            yield from _slow_convergence(problem, of, variance, suspect)


def _slow_convergence(
    problem: Problem, of: str, variance: np.ndarray, suspect: np.ndarray
) -> Iterator[PhysicsWarning]:
    """A warning if, at a suspect point, another cluster does not confirm the variance."""
    other = replace(problem.for_comparison(), start_given=True)
    try:
        theirs = _noise(other.steady("mark"), of, "mark").variance.sum((-2, -1))
    except TooLargeError:
        theirs = np.nan * variance
    change = abs(theirs / np.where(suspect, variance, 1) - 1)
    if (slow := suspect & ~(change < _SLOW)).any():
        first = change[slow][0]
        other_says = f"it changes by {first:.0%}, and it may be too low by more than that"
        other_says = "there is no answer to compare" if np.isnan(first) else other_says
        yield PhysicsWarning(
            f"the variance converges slowly with n{share_of_points(slow)}, as it does at maximal "
            f"current and near the coexistence line: from n = {other.cluster} {other_says}. "
            "Simulate"
        )
