"""From the measured profile to nearly the best fit, without solving for any steady state.

A solve from guessed rates is the wrong place to start: near a jam, a change of a few per cent moves
the queue across the whole chain. So the cluster probabilities begin at the *measured* densities,
and Newton's method adjusts them together with the rates.
"""

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from klsmft.errors import InputError, naming
from klsmft.progress import Report
from klsmft.studies.fit.profile.conflicts import set_aside, unexplained, without_conflicting
from klsmft.studies.fit.profile.data import Measured
from klsmft.studies.fit.profile.prior import Prior
from klsmft.studies.fit.profile.problem import MeasuredChain
from klsmft.studies.fit.profile.step import coordinate_change, rate_step
from klsmft.studies.fit.profile.unknowns import Unknowns
from klsmft.theory.sparse.density import NewtonStep

LEAST_CHI_SQUARED_GAIN = 1e-3
"""A smaller fall in χ² is not worth another step."""

_MAX_STEP = 0.6
"""The largest |v| of a coordinate in one step; `step` defines u, v, z and G."""
_MAX_BANDING_ERROR = 0.03
"""By how much a coordinate's exact change may differ from the one that the banded G predicts."""


def joint_newton(
    chains: list[MeasuredChain],
    unknowns: Unknowns,
    prior: Prior,
    start: np.ndarray,
    warm: bool,
    final: bool,
    report: Report,
) -> tuple[np.ndarray, bool]:
    """The coordinates that Newton's method leads to, and whether it converged.

    The chains' states are updated in place. A ``warm`` start is the result of a smaller cluster. It
    needs no rate to change by a large factor, so its steps have u = 0.

    In the ``final`` cluster, sites that no rates could explain are set aside. If that has
    `dropped_a_peak`, the iteration stops, since a new start is quicker than draining the queue.
    """
    x, v, radius = start, 0 * start, np.full(len(start), _MAX_STEP)
    for chain in chains if warm else ():
        chain.state = _relax(chain, x)
    last, settled = (x, [chain.state for chain in chains]), warm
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
            if dropped_a_peak(kept, chains):
                return x, False
            z, u, v, gain = rate_step(chains, steps, responses, unknowns, prior, x, warm, radius)
            whole, largest = _advance(chains, steps, x, z, u + v)
        except (InputError, RuntimeError, np.linalg.LinAlgError):  # a bad rate or a singular matrix
            largest = np.nan
        if not largest < (0.4 if warm else np.inf):  # go on from a steady state, in shorter steps
            x, radius, settled = _recovered(chains, unknowns, *last), radius / 2, True
            last = x, [chain.state for chain in chains]
            if radius.max() < 1e-3:
                break
            continue
        change = coordinate_change(whole - v, unknowns) + np.where(
            unknowns.is_rate, -np.log1p(-v), v
        )
        last, x = before, np.clip(x + change, unknowns.low, unknowns.high)
        settled = largest < 0.05
        # Limit the step of a coordinate that swings to and fro, and let the others recover.
        swings = (v * earlier < 0) & (abs(v) > abs(earlier) / 2)
        radius = np.where(swings, np.minimum(radius, abs(v)) / 2, 2 * radius)
        radius = radius.clip(_MAX_STEP / (10 + turn), _MAX_STEP)
        if final and settled and gain < 10 and drop_unexplained(chains):
            continue
        # The tolerance doubles with each step, up to 300 times the first.
        if max(gain / LEAST_CHI_SQUARED_GAIN, (largest / 1e-3) ** 2) < min(2**turn, 300):
            return x, True
    return x, False


def dropped_a_peak(earlier: Iterable[Measured], chains: list[MeasuredChain]) -> bool:
    """Whether a site has been set aside that is dense enough to have a long queue before it."""
    pairs = zip(earlier, (chain.data for chain in chains), strict=True)
    return any((old.density[old.seen & ~new.seen] > 0.3).any() for old, new in pairs)


def drop_unexplained(chains: list[MeasuredChain]) -> bool:
    """Set aside the sites that the latest states miss most, and return whether there were any.

    Only sites with rates of their own are set aside, as those rates should have removed any misfit.
    """
    kept = [chain.data for chain in chains]
    for chain in (chain for chain in chains if chain.by_site):
        off = unexplained(chain.data, chain.equations.density @ chain.state)
        with naming(chain.gene):
            chain.data = set_aside(chain.data, off > off.max() / 2)
    return kept != [chain.data for chain in chains]


def guess_shared_rates(
    chains: list[MeasuredChain], unknowns: Unknowns, x: np.ndarray
) -> np.ndarray:
    """First guesses for hop rates that sites share by their labels.

    Each is the geometric mean of the rates that its sites would need by themselves to keep the
    measured density steady.
    """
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
        x = np.clip(x + coordinate_change(whole, unknowns), unknowns.low, unknowns.high)
        if abs(whole).max() < 1e-4:
            break
    return x


def _advance(
    chains: list[MeasuredChain],
    steps: list[NewtonStep],
    x: np.ndarray,
    z: np.ndarray,
    intended: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Apply the Newton step z to the chains' states.

    Returns the exact change u + v of the coordinates, and the largest change of a probability. In
    the latter, a fall below 0 counts tenfold.

    The rate of a very fast site follows from a small difference of densities, and may come out far
    from the ``intended`` change. There the rate is prescribed instead, and the density follows.
    """
    whole, largest = np.zeros(len(z)), 0.0
    for chain, step in zip(chains, steps, strict=True):
        own_z, own_intended = z[chain.columns], intended[chain.columns]
        relative, _, amounts = step.taken(own_z)
        if (astray := abs(amounts - own_intended) > _MAX_BANDING_ERROR).any():
            mixed = np.where(astray, own_intended, own_z)
            relative, _, amounts = chain.newton_step(x, astray).taken(mixed)
        below_zero = (-(1 + relative) * chain.state).max()
        whole[chain.columns] = amounts
        largest = max(largest, abs(relative * chain.state).max(), 10 * below_zero)
        chain.state = np.clip(chain.state * np.clip(1 + relative, 0.2, 5), 1e-250, 1)
    return whole, largest


def _relax(chain: MeasuredChain, x: np.ndarray) -> np.ndarray:
    """The steady state at these rates; or the present state, if none is found or it moves a queue.

    At a very fast site a smaller cluster misses the blocked particles by orders of magnitude. That
    is an error of the probabilities, which must not be made up for by a change of the rates.
    """
    if (state := chain.steady_state(x)) is None:
        return chain.state
    moved = abs(chain.equations.density @ (state - chain.state)).mean()
    return state if moved < chain.data.typical else chain.state


def _recovered(
    chains: list[MeasuredChain], unknowns: Unknowns, x: np.ndarray, states: list[np.ndarray]
) -> np.ndarray:
    """After a failed step, put the chains into steady states near ``states``; return their x.

    If the rates x would jam a chain that is not jammed, the free hop rates are raised by a factor
    of up to e^1.5. If that does not help, x is kept, with whatever steady states it has.
    """
    hops = np.zeros(len(x))
    for chain, state in zip(chains, states, strict=True):
        chain.state = state
        hops[unknowns.places[chain.gene].get(chain.hop_rate or "", [])] = 1
    for faster in (0, 0.3, 0.7, 1.5) if hops.any() else (0,):
        tried = np.minimum(x + faster * hops * unknowns.moving, unknowns.high)
        found: list[Any] = [_relax(chain, tried) for chain in chains]
        if all(new is not old for new, old in zip(found, states, strict=True)):
            break
    else:
        tried, found = x, [chain.steady_state(x) for chain in chains]
    for chain, state in zip(chains, found, strict=True):
        chain.state = chain.state if state is None else state
    return tried
