"""The wait from one hop over the detector to the next, on ever longer rings until two agree."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.integrate import LSODA

from klsmft.analysis.headway.ring import DetectorRing, just_after_hop, while_waiting
from klsmft.compiled.executables import executable
from klsmft.memory import require_memory
from klsmft.solvers.failure import Outcome
from klsmft.theory.sparse.tables import Tables

AGREEMENT = 1e-4
"""The most by which two rings may differ, if one is twice as long as the other.

It applies to the survival, and to the density over (density + flux). The error of the longer ring
is then about the square of this.
"""

MAX_RING = 4096
_MAX_STEPS = 100_000
_LONG_WAIT = np.array([1e7, 1e3])
"""In units of 1 / (the fastest rate). Times beyond the first number are refused if the mean headway
exceeds the second, since following the survival so far would take minutes."""
_TOLERANCE = 1e-6
_LEAST_SURVIVAL = 1e-8
"""A survival below this is given as 0."""

Change = Callable[[np.ndarray], np.ndarray]


class Distribution(NamedTuple):
    """The headways' probability density and survival at each time, and the flux of hops."""

    density: np.ndarray
    survival: np.ndarray
    flux: float
    outcome: Outcome = Outcome.FOUND


def distribution(
    layout: Tables, tables: np.ndarray, rates: np.ndarray, detector: int, times: np.ndarray
) -> Distribution:
    """The headways at increasing times, from the steady state.

    That is given as ``tables[site, word]``, with the ``rates[site, rule]``.
    """
    dynamics, n = layout.dynamics, layout.n
    margin = n + 2 * dynamics.reach[0] + max(max(rule.displacement) for rule in dynamics.rules)
    if layout.chain.ends:
        ring = DetectorRing(dynamics, n, len(tables) + 2 * margin, detector + margin)
        padded = np.pad(rates, [(margin, margin), (0, 0)])
        return _on_ring(ring, _between_empty_sites(layout, tables, margin), padded, times)
    period, earlier = len(tables), None
    length = period * -(-max(24, 2 * margin) // period)
    while length <= max(MAX_RING, 2 * period):
        sites = (np.arange(length) - length // 2 + detector) % period
        found = _on_ring(
            DetectorRing(dynamics, n, length, length // 2), tables[sites], rates[sites], times
        )
        if found.outcome or (earlier and _agree(found, earlier)):
            return found
        length, earlier = 2 * length, found
    return found._replace(outcome=Outcome.FAR_REACHING)


def _agree(one: Distribution, other: Distribution) -> bool:
    scale = one.flux + abs(one.density)
    changes = (one.density - other.density) / scale, one.survival - other.survival
    return bool(np.abs(changes).max(initial=0) < AGREEMENT)


def _between_empty_sites(layout: Tables, tables: np.ndarray, margin: int) -> np.ndarray:
    """The tables of an open chain, with ``margin`` empty sites at each end to close a ring."""
    words, padded = layout.words, np.pad(tables, [(margin, margin), (0, 0)])
    padded[:margin, 0] = 1
    shifted = [words.place[(*word[1:], 0)] for word in words.place]
    for site in range(len(padded) - margin, len(padded)):
        np.add.at(padded[site], shifted, padded[site - 1])
    return padded


def _on_ring(
    ring: DetectorRing, tables: np.ndarray, rates: np.ndarray, times: np.ndarray
) -> Distribution:
    """The distribution on one ring. On failure only its ``outcome`` has a meaning."""
    frequency, start = executable(just_after_hop, (ring,), (tables, rates))(tables, rates)
    code, flux = executable(while_waiting, (ring,), (tables, rates)), float(frequency)
    if not flux > 1e-200:
        return Distribution(times, times, flux, Outcome.NO_HOPS)
    parallel = ring.dynamics.update == "parallel"
    latest, longest_mean = (_MAX_STEPS, _MAX_STEPS / 10) if parallel else _LONG_WAIT / rates.max()
    if times.max(initial=0) > latest and flux * longest_mean < 1:
        return Distribution(times, times, flux, Outcome.LONG_WAIT)
    on_device = jax.device_put(rates)

    def equations(now: np.ndarray) -> np.ndarray:
        return np.asarray(code(now, on_device))

    try:
        if parallel:
            return Distribution(*_in_steps(equations, np.asarray(start), times), flux)
        later, survival = _continuously(ring, equations, np.asarray(start), times, flux)
    except ArithmeticError:
        return Distribution(times, times, flux, Outcome.STALLED)
    return Distribution(ring.mean_rate(later, rates) * survival, survival, flux)


def _in_steps(
    equations: Change, tables: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Under parallel update, the chance that the next hop is in that step, and that it is later."""
    chances, survival = [0.0], [1.0]
    while len(chances) <= times.max(initial=0) and survival[-1] > _LEAST_SURVIVAL:
        change = equations(tables)
        tables, hazard = tables + change[:-1].reshape(tables.shape), np.clip(change[-1], 0, 1)
        if len(chances) > _MAX_STEPS or np.isnan(hazard):
            raise ArithmeticError
        chances.append(survival[-1] * hazard)
        survival.append(survival[-1] * (1 - hazard))
    steps = np.minimum(times, len(chances)).astype(int)
    return np.append(chances, 0)[steps], np.append(survival, 0)[steps]


def _continuously(
    ring: DetectorRing, equations: Change, tables: np.ndarray, times: np.ndarray, flux: float
) -> tuple[np.ndarray, np.ndarray]:
    """The tables and the survival at each time, by LSODA. It takes the Jacobian to be banded."""
    require_memory(24.0 * len(times) * tables.size, "these headways", "ask for fewer times")
    band = min(tables.shape[1] * (ring.dynamics.reach[0] + 1), tables.size)
    solver = LSODA(
        lambda _, now: equations(now[:-1].reshape(tables.shape)),
        0,
        np.append(tables, 0),  # and last, -ln(survival)
        times.max(initial=0),
        rtol=_TOLERANCE,
        atol=_TOLERANCE * min(flux, 0.1),
        lband=band,
        uband=band,
    )
    path, done = np.tile(solver.y, (len(times), 1)), np.count_nonzero(times == 0)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the status says it too
        while done < len(times) and solver.y[-1] < -np.log(_LEAST_SURVIVAL):
            solver.step()
            if solver.status == "failed" or solver.nfev > _MAX_STEPS or np.isnan(solver.y[-1]):
                raise ArithmeticError
            if solver.t >= times[done]:
                passed = slice(done, np.searchsorted(times, solver.t, "right"))
                path[passed], done = solver.dense_output()(times[passed]).T, passed.stop
    survival = np.exp(-np.maximum(path[:, -1], 0)) * (np.arange(len(times)) < done)
    return path[:, :-1].reshape(-1, *tables.shape), survival
