"""Which wave orders a state, among those that repeat in a cell; and the start that it suggests."""

from typing import NamedTuple

import numpy as np

from klsmft.analysis.waves.spectrum import Spectrum, directions
from klsmft.lattices.supercell import members_of, period_of, small_waves
from klsmft.models.dynamics import Dynamics
from klsmft.models.periodic import site_laws

MARGINAL = 1e-10
"""A growth rate within this of 0, relative to the fastest mode, could be the state's own error."""

_CLEAR = 1e-7
"""The same for an ordered state, whose slowest modes are far slower than its hops."""

_LONG = 0.05
"""The wavenumber of a long wave."""

_SOFT = 0.5
"""A wave that decays may still order if it does so this much more slowly than long ones."""

_AMPLITUDE, _PHASE, _NOISE = 2.0, 0.2, 0.01
"""Of the start, in log probabilities. The last two leave it no symmetry that would hold it back."""


class Mode(NamedTuple):
    """The slowest mode of one wave."""

    k: np.ndarray
    growth: float
    """Re λ, over `Spectrum.scale`."""
    on_sites: np.ndarray
    """``[site of the cell, state]``: the complex amplitude of each probability."""
    softness: float
    """Re λ, over what free diffusion would give. If that conserves, it is -1 / S(k) or so."""


class Tendency(NamedTuple):
    """What a state would do in an infinite lattice."""

    k: np.ndarray
    """The wave that grows, or else the one that may order; NaN if there is neither."""
    grows: bool
    fits: bool
    """Whether that is one of the `small_waves`."""


def leading_mode(spectrum: Spectrum, waves: np.ndarray) -> Mode:
    """The wave that grows fastest; if none does, the softest. Of equals, the first."""
    rates, on_sites = spectrum.slowest_modes(waves)
    growth = rates.real / (spectrum.scale or 1)
    softness = growth / _stiffness(spectrum.dynamics, waves)
    merit = growth if growth.max() > MARGINAL else softness
    best = np.argmax(merit >= merit.max() - 1e-6 * abs(merit.max()))
    return Mode(waves[best], growth[best], on_sites[best], softness[best])


def tendency(spectrum: Spectrum, ordered: bool = False) -> Tendency:
    """A wave that fits a small cell is taken if it does not decay, unless long waves outdo it.

    An ``ordered`` state has modes that are too slow to tell from 0, so there it must clearly grow.
    """
    dynamics, least = spectrum.dynamics, _CLEAR if ordered else MARGINAL
    small = leading_mode(spectrum, small_waves(dynamics.dim))
    long = leading_mode(spectrum, _LONG * directions(dynamics.dim))
    outdone = bool(dynamics.conserved) and long.softness > small.softness and small.k.any()
    if small.growth > (least if ordered else -least) and not outdone:
        return Tendency(small.k, True, True)
    fastest = spectrum.least_stable()
    if long.softness > least or fastest.margin > max(least * spectrum.scale, fastest.round_off):
        return Tendency(long.k if long.softness > least else fastest.k, True, False)
    soft = small.softness > _SOFT * long.softness
    return Tendency(small.k if soft else np.nan * small.k, False, soft)


def _stiffness(dynamics: Dynamics, waves: np.ndarray) -> np.ndarray:
    """Σ over the bonds of (2 - 2 cos k·d). Within a cell, at k = 0, every bond may count fully."""
    if not dynamics.conserved or not dynamics.lattice.bonds:
        return np.ones(len(waves))
    steps = np.array([np.subtract(b, a)[: waves.shape[1]] for a, b in dynamics.lattice.bonds])
    found = (2 - 2 * np.cos(waves @ steps.T)).mean(-1)
    return np.asarray(np.where(found > 1e-12, found, 4))


def over_cell(mode: Mode, enlarged: Dynamics) -> np.ndarray:
    """``[site of the larger cell, state]``: its complex amplitude, largest and real on one site."""
    members = np.array(members_of(period_of(enlarged.lattice)))
    phases = np.exp(1j * members @ mode.k[: enlarged.dim])
    wave = np.multiply.outer(phases, mode.on_sites).reshape(-1, enlarged.states)
    of_particles = wave[:, 1:].ravel()
    first = of_particles[np.argmax(abs(of_particles) >= 0.9 * abs(of_particles).max())]
    return np.asarray(wave / (first if abs(first) > 1e-9 else 1))


def ordered_filling(
    enlarged: Dynamics, wave: np.ndarray, uniform: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """``[site, state]``: independent sites, with the wave at nearly its full height,

        P(site, state) ∝ uniform[site, state] × exp(2 × wave[site, state] + μ · laws).

    Newton's method finds the μ at which they hold as much as ``start`` of all that is conserved.
    """
    laws = site_laws(enlarged).reshape(-1, wave.size)
    noise = _NOISE * np.random.default_rng(0).normal(size=wave.shape)
    logs = (
        np.log(np.maximum(uniform, 1e-300)) + _AMPLITUDE * (wave * np.exp(1j * _PHASE)).real + noise
    )
    for _ in range(100):
        filling = np.exp(logs - logs.max(1, keepdims=True))
        filling /= filling.sum(1, keepdims=True)
        weighted = (laws * filling.ravel()).reshape(-1, *wave.shape)
        covariance = weighted.reshape(laws.shape) @ laws.T - weighted.sum(2) @ weighted.sum(2).T
        step = np.linalg.lstsq(covariance, laws @ (start - filling).ravel(), 1e-13)[0] @ laws
        if abs(step).max() < 1e-14:
            break
        logs += step.reshape(wave.shape) / max(abs(step).max(), 1)
    return np.asarray(filling)
