"""From the measured profile to nearly the best fit, without solving for any steady state.

A solve from guessed rates is the wrong place to start: near a jam, a change of a few per cent moves
the queue across the whole chain. So the cluster probabilities begin at the *measured* densities,
and Newton's method adjusts them together with the rates.

One Newton step on the closed equations, along the directions z of a `Response`, changes the
coordinates by g + Gz, and the misfit from r to r + d + Jz. In a steady state, g and d vanish. The
change of the coordinates has two parts, g + Gz = u + v:

    u alone would minimise |d + Jz|² + λ²|u|²,  the rates that make the profile stationary;
    v then minimises |r + d + Jz|² + the prior, a limited step towards the data.

The equations are linear in a rate w, so u is applied as w → w (1 + u). A density is nearly linear
in 1 / w, so v is applied as w → w / (1 - v).
"""

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from klsmft.errors import InputError, naming
from klsmft.progress import Report
from klsmft.solvers.least_squares import bounded_least_squares
from klsmft.studies.fit.profile.conflicts import set_aside, unexplained, without_conflicting
from klsmft.studies.fit.profile.data import Measured
from klsmft.studies.fit.profile.problem import MeasuredChain, Prior, basis_of
from klsmft.studies.fit.profile.unknowns import Unknowns
from klsmft.theory.sparse.density import NewtonStep, Response

LEAST_CHI_SQUARED_GAIN = 1e-3
"""A smaller fall in χ² is not worth another step."""

_MAX_STEP = 0.6
"""The largest |v| of a coordinate. It is less for one that swings to and fro."""
_ASTRAY = 0.03
"""By how much a coordinate's exact change may differ from that of the banded G."""
_RIDGE = 0.01
"""λ."""


def joint_newton(
    chains: list[MeasuredChain],
    unknowns: Unknowns,
    prior: Prior,
    start: np.ndarray,
    near: bool,
    final: bool,
    report: Report,
) -> tuple[np.ndarray, bool]:
    """The coordinates that Newton's method leads to, and whether it converged.

    A start that is ``near``, from a smaller cluster, needs no rate to change by a large factor, so
    it has u = 0. In the ``final`` cluster, sites that no rates could explain are set aside.
    It stops if it has `lost_a_peak`: a new start is then the shorter way.
    """
    x, v, radius = start, 0 * start, np.full(len(start), _MAX_STEP)
    last, settled = (x, [_relax(chain, x) if near else chain.state for chain in chains]), near
    kept = [chain.data for chain in chains]
    for turn in range(80):
        report(1 - 0.85**turn)
        before, earlier = (x, [chain.state for chain in chains]), v
        try:
            steps = [chain.newton_step(x) for chain in chains]
            responses = [chain.response(step) for chain, step in zip(chains, steps, strict=True)]
            for chain, response in zip(chains, responses, strict=True):
                if final and settled:
                    chain.data = without_conflicting(chain.data, response, chain.own_sites)
            if lost_a_peak(kept, chains):
                return x, False
            z, u, v, gain = _two_parts(chains, steps, responses, unknowns, prior, x, near, radius)
            whole, largest = _advance(chains, steps, x, z, u + v)
        except (InputError, RuntimeError, np.linalg.LinAlgError):  # a bad rate or a singular matrix
            largest = np.nan
        if not largest < (0.4 if near else np.inf):  # go on from a steady state, in shorter steps
            for chain, state in zip(chains, last[1], strict=True):
                chain.state = state
            x, radius, settled = last[0], radius / 2, True
            for chain in chains:
                chain.state = _relax(chain, x)
            if radius.max() < 1e-3:
                break
            continue
        change = _applied(whole - v, unknowns) + np.where(unknowns.is_rate, -np.log1p(-v), v)
        last, x = before, np.clip(x + change, unknowns.low, unknowns.high)
        settled = largest < 0.05
        swings = (v * earlier < 0) & (abs(v) > abs(earlier) / 2)
        radius = np.where(swings, np.minimum(radius, abs(v)) / 2, 2 * radius)
        radius = radius.clip(_MAX_STEP / (10 + turn), _MAX_STEP)
        if final and settled and gain < 10 and drop_unexplained(chains):
            continue
        if max(gain / LEAST_CHI_SQUARED_GAIN, (largest / 1e-3) ** 2) < min(2**turn, 300):
            return x, True
    return x, False


def lost_a_peak(earlier: Iterable[Measured], chains: list[MeasuredChain]) -> bool:
    """Whether a site was set aside that is full enough to have a long queue before it."""
    pairs = zip(earlier, (chain.data for chain in chains), strict=True)
    return any((old.density[old.seen & ~new.seen] > 0.3).any() for old, new in pairs)


def drop_unexplained(chains: list[MeasuredChain]) -> bool:
    """Set aside the sites that the latest states miss most, despite rates of their own; if any."""
    kept = [chain.data for chain in chains]
    for chain in (chain for chain in chains if chain.by_site):
        off = unexplained(chain.data, chain.equations.density @ chain.state)
        with naming(chain.gene):
            chain.data = set_aside(chain.data, off > off.max() / 2)
    return kept != [chain.data for chain in chains]


def labels_guessed(chains: list[MeasuredChain], unknowns: Unknowns, x: np.ndarray) -> np.ndarray:
    """Hop rates that are shared by labels, from those that each site would need by itself."""
    places, changes = [np.zeros(0, int)], [np.zeros(0)]
    for chain in chains:
        own = unknowns.places[chain.gene].get(chain.hop_rate or "", np.array(0))
        if own.ndim and not chain.by_site:
            with contextlib.suppress(RuntimeError):  # a singular matrix
                sites, needed = chain.rates_needed(x)
                places.append(own[sites])
                changes.append(np.log(np.clip(np.nan_to_num(1 + needed), 1e-3, 1e6)))
    total, count = (np.bincount(np.hstack(places), w, len(x)) for w in (np.hstack(changes), None))
    return np.clip(x + unknowns.moving * total / count.clip(1), unknowns.low, unknowns.high)


def stationary(chains: list[MeasuredChain], unknowns: Unknowns, x: np.ndarray) -> np.ndarray:
    """Nearly the same coordinates, at which the latest densities are steady to round-off.

    In a jam, a slight error of the rates would move the whole queue.
    """
    for _ in range(4 * any(chain.by_site for chain in chains)):
        whole, _ = _advance(chains, [chain.newton_step(x) for chain in chains], x, 0 * x, 0 * x)
        x = np.clip(x + _applied(whole, unknowns), unknowns.low, unknowns.high)
        if abs(whole).max() < 1e-4:
            break
    return x


def _advance(
    chains: list[MeasuredChain],
    steps: list[NewtonStep],
    x: np.ndarray,
    z: np.ndarray,
    meant: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Move the states. It gives the exact u + v, and the largest change of a probability.

    A fall below 0 counts tenfold.

    The rate of a very fast site follows from a small difference of densities, and may come out far
    from what was ``meant``. There the rate is prescribed, and the density follows.
    """
    whole, largest = np.zeros(len(z)), 0.0
    for chain, step in zip(chains, steps, strict=True):
        own_z, own_meant = z[chain.columns], meant[chain.columns]
        relative, _, amounts = step.taken(own_z)
        if (astray := abs(amounts - own_meant) > _ASTRAY).any():
            mixed = np.where(astray, own_meant, own_z)
            relative, _, amounts = chain.newton_step(x, astray).taken(mixed)
        below_zero = (-(1 + relative) * chain.state).max()
        whole[chain.columns] = amounts
        largest = max(largest, abs(relative * chain.state).max(), 10 * below_zero)
        chain.state = np.clip(chain.state * np.clip(1 + relative, 0.2, 5), 1e-250, 1)
    return whole, largest


def _relax(chain: MeasuredChain, x: np.ndarray) -> np.ndarray:
    """The steady state at these rates. The chain goes there, unless that would move a queue.

    At a very fast site a smaller cluster misses the blocked particles by orders of magnitude. That
    is an error of the probabilities, which must not be made up for by a change of the rates.
    """
    if (state := chain.steady_state(x)) is None:
        return chain.state
    if abs(chain.equations.density @ (state - chain.state)).mean() < chain.data.typical:
        chain.state = state
    return state


def _applied(u: np.ndarray, unknowns: Unknowns) -> np.ndarray:
    """The change of the coordinates that u stands for: ln(1 + u) for a rate, within limits."""
    return np.where(unknowns.is_rate, np.log(np.clip(1 + u, 0.2, 20)), np.clip(u, -1, 1))


def _two_parts(
    chains: list[MeasuredChain],
    steps: list[NewtonStep],
    responses: list[Response],
    unknowns: Unknowns,
    prior: Prior,
    x: np.ndarray,
    near: bool,
    radius: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """z, u and v; and the fall in χ² that they promise, over χ² per row if that is large."""
    g, parts, moving, sparseness = 0 * x, [], unknowns.moving, 0 * x
    for chain, step, response in zip(chains, steps, responses, strict=True):
        rows = chain.rows(response.density, pearson=True)
        _, drift, g[chain.columns] = step.taken(np.zeros(len(chain.columns)))
        own = chain.own_sites
        sparseness[chain.columns] = (own >= 0) * chain.data.typical / response.density[own]
        slopes = rows.by_density @ response.slopes @ chain.among_all
        parts.append((rows.values, rows.by_density @ drift, slopes, rows.by_depth[:, None]))
    misfits, drifts, jacobians, by_depths = zip(*parts, strict=True)
    misfit, drift, whole_basis = np.hstack(misfits), np.hstack(drifts), basis_of(chains, responses)
    jacobian, basis = sparse.vstack(jacobians, "csr")[:, moving], whole_basis[:, moving]
    depths = sparse.block_diag(by_depths, "csr")[:, [each.any() for each in by_depths]]
    low, high, u = unknowns.low - x, unknowns.high - x, 0 * x

    def solved(blocks: list[list[Any]], left: np.ndarray, bounded: Any, *room: Any) -> Any:
        """The step in the first block of columns, and the misfits after it."""
        matrix, count = sparse.block_array(blocks, format="csr"), bounded.shape[1]
        bounded = bounded @ sparse.eye_array(count, matrix.shape[1])
        step = bounded_least_squares(matrix, -left, bounded.tocsr(), *room)
        return step[:count], left + matrix @ step

    # With only shared values u is 0, as it would lead to rates of 0, at which all is stationary.
    if not near and any(chain.by_site for chain in chains):
        blocks, unbounded = [[jacobian, depths], [_RIDGE * basis, None]], np.inf + x
        z, _ = solved(blocks, np.append(drift, _RIDGE * g), basis, -unbounded, unbounded)
        u = np.clip(g + basis @ z, low, high)
    change = _applied(u, unknowns)
    values, by_direction, by_mean = prior.banded(x + change, basis, g - u)
    # A site can slow down much if it is nearly empty, or if its particles mostly wait for others.
    slower = np.clip(np.maximum(abs(whole_basis.diagonal()), sparseness) / 4, 1, 5)
    least, most = np.clip(low - change, -radius * slower, 0), np.clip(high - change, 0, radius)
    blocks = [[jacobian, depths, None], [by_direction, None, by_mean]]
    z = np.zeros(len(x))
    z[moving], rest = solved(
        blocks, np.append(misfit + drift, values), basis, least + u - g, most + u - g
    )
    v = np.clip(g + whole_basis @ z - u, least, most)
    now = misfit @ misfit + np.sum(prior.banded(x + change, basis, 0 * x)[0] ** 2)
    return z, u, v, float(abs(now - rest @ rest) / max(1, rest @ rest / len(misfit)))
