"""Which wave orders a state, among those that repeat in a cell; and the start that it suggests."""

from typing import NamedTuple

import numpy as np

from klsmft.analysis.waves.spectrum import Spectrum, directions, zone
from klsmft.lattices.period import members_of, small_waves
from klsmft.lattices.supercell import period_of
from klsmft.models.dynamics import Dynamics
from klsmft.models.periodic import site_laws

NEUTRAL = 1e-13
"""A growth rate within this of 0, relative to the fastest mode, is round-off."""

_CLEAR, _CLEAR_IF_ORDERED = 1e-10, 1e-7
"""The least growth rate, over the fastest mode's, that is surely no error of the state: for a
uniform state, and for an ordered one."""

_CRITICAL = 1e-6
"""At a critical point, the softness of one wave is below this share of that of long waves."""

_LONG = 0.05
"""The wavenumber of a long wave."""

_AMPLITUDE, _PHASE, _NOISE = 2.0, 0.2, 0.01
"""The start has the wave at this amplitude in log P. The phase and the noise break any symmetry
that could keep it from the ordered state."""


class Mode(NamedTuple):
    """The slowest mode of one wave."""

    k: np.ndarray
    growth: float
    """Re λ, over `Spectrum.scale`."""
    on_sites: np.ndarray
    """``[site of the cell, state]``: the complex amplitude of each probability."""
    softness: float
    """`growth`, over the rate at which free diffusion would damp this wave.

    With a conserved density it goes roughly as -1 / S(k). A soft wave has a softness near 0.
    """


class Tendency(NamedTuple):
    """What a state would do in an infinite lattice."""

    k: np.ndarray
    """The wave that grows, or else the one that may order; NaN if there is neither."""
    grows: bool
    fits: bool
    """Whether the wave fits a small cell, being one of the `small_waves`."""


def leading_mode(spectrum: Spectrum, waves: np.ndarray) -> Mode:
    """The wave that grows fastest; if none does, the softest. A tie goes to the first."""
    rates, on_sites = spectrum.slowest_modes(waves)
    growth = rates.real / (spectrum.scale or 1)
    softness = growth / _stiffness(spectrum.dynamics, waves)
    merit = growth if growth.max() > NEUTRAL else softness
    best = np.argmax(merit >= merit.max() - 1e-6 * abs(merit.max()))
    return Mode(waves[best], growth[best], on_sites[best], softness[best])


def tendency(spectrum: Spectrum, ordered: bool = False) -> Tendency:
    """The wave that grows on a state, or else one that is soft.

    A wave that fits a small cell is chosen if it does not decay, unless long waves grow and have a
    larger `Mode.softness`. An ``ordered`` state has modes that are too slow to tell from 0, so
    there a wave must clearly grow.
    """
    dynamics, clear = spectrum.dynamics, _CLEAR_IF_ORDERED if ordered else _CLEAR
    small, long = leading_mode(spectrum, small_waves(dynamics.dim)), _long_mode(spectrum)
    nothing = Tendency(np.nan * small.k, False, False)
    if spectrum.frozen:
        return nothing
    outdone = bool(dynamics.conserved) and long.growth > clear and long.softness > small.softness
    if small.growth > (clear if ordered else -NEUTRAL) and not (outdone and small.k.any()):
        return Tendency(small.k, True, True)
    if long.growth > clear * _LONG**2 + NEUTRAL:
        return Tendency(long.k, True, False)
    other = zone(dynamics.dim, (24, 4, 3)[dynamics.dim - 1])
    if (growth := spectrum.growth_rates(other)[:, 0].real).max() > clear * spectrum.scale:
        return Tendency(other[growth.argmax()], True, False)
    return Tendency(small.k, False, True) if is_soft(spectrum, small) else nothing


def is_soft(spectrum: Spectrum, mode: Mode, share: float = 0.5) -> bool:
    """Whether the mode decays so much more slowly than long waves that it may order anyway."""
    return mode.softness > share * _long_mode(spectrum).softness


def is_critical(spectrum: Spectrum, mode: Mode) -> bool:
    """Whether the mode neither grows nor decays, in a state that is not merely slow."""
    return (
        abs(mode.growth) < 1e-7 and abs(mode.softness) < -_CRITICAL * _long_mode(spectrum).softness
    )


def _long_mode(spectrum: Spectrum) -> Mode:
    return leading_mode(spectrum, _LONG * directions(spectrum.dynamics.dim))


def _stiffness(dynamics: Dynamics, waves: np.ndarray) -> np.ndarray:
    """The mean over the bonds d of 2 - 2 cos k·d, as in free diffusion; 1 if nothing is conserved.

    Where that mean is 0, as for order within a cell at k = 0, its largest value of 4 is taken.
    """
    if not dynamics.conserved or not dynamics.lattice.bonds:
        return np.ones(len(waves))
    steps = np.array([np.subtract(b, a)[: waves.shape[1]] for a, b in dynamics.lattice.bonds])
    found = (2 - 2 * np.cos(waves @ steps.T)).mean(-1)
    return np.asarray(np.where(found > 1e-12, found, 4))


def over_cell(mode: Mode, enlarged: Dynamics) -> np.ndarray:
    """``[site of the larger cell, state]``: the mode's complex amplitude on each site.

    It is scaled to be 1 on the first site where it is about largest.
    """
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

    Newton's method finds the μ at which every conserved density has the same value as in ``start``.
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
        if abs(laws @ (start - filling).ravel()).max() < 1e-15 * wave.size:
            return np.asarray(filling)
        logs += step.reshape(wave.shape) / max(abs(step).max(), 1)
    return start  # no μ gives those densities
