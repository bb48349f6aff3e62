"""The modes of one uniform state: δP ∝ exp(ik·x + λt), with λ an eigenvalue of

    M(k) = Σ_d kernel[d] exp(ik·d).

A pattern that never occurs in the state cannot become rarer, and the closure has no derivative
there. So a wave is *allowed* only if it keeps the probability of every such pattern at 0.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from klsmft.analysis.waves.kernel import kernel_at
from klsmft.analysis.waves.moments import moments_of
from klsmft.closures.closure import Closure
from klsmft.errors import TooLargeError
from klsmft.lattices.cluster import Cluster
from klsmft.solvers.batching import SLOW_BYTES, Cost, map_points

MAX_STATES = 1024

ROUND_OFF = 1e-14
"""The round-off of an eigenvalue, relative to `Spectrum.scale`."""

LONGEST = 1e-3
"""This wavenumber stands for the longest waves."""

_NUMBERS_AT_ONCE = 2**22


def require_few_states(cluster: Cluster, states: int, width: int = 1) -> None:
    """Refuse a cluster whose waves would take too long."""
    if cluster.count(states, width) > MAX_STATES:
        raise TooLargeError(
            f"for waves, a cluster may have {MAX_STATES} states: take a smaller one"
        )


class Wave(NamedTuple):
    """A wave vector, and a margin that is positive if it grows: see `Spectrum.margins`."""

    k: np.ndarray
    margin: float
    round_off: float


class Spectrum:
    """The modes of one state at any wave vectors.

    Those are given as ``[wave, axis]``, in radians per cell along each lattice vector.
    """

    def __init__(self, closure: Closure, kernel: np.ndarray, absent: np.ndarray) -> None:
        """``absent`` marks the entries of the table that are 0."""
        self.dynamics, self._moments, self._absent = closure.dynamics, moments_of(closure), absent
        used = kernel.any((-2, -1))
        self._kernel, self._shifts = kernel[used], np.argwhere(used) - np.array(used.shape) // 2
        self.scale = float(abs(self._kernel).sum((0, 2)).max())
        """No mode is faster than this."""

    @property
    def frozen(self) -> bool:
        """Whether nothing moves in this state, nor in any with the same patterns."""
        matrix, allowed = self._matrices(np.array([[1.0, 0.7, 0.4][: self._shifts.shape[1]]]))
        return bool(abs(allowed @ matrix @ allowed).max() <= 1e-10 * self.scale)

    def growth_rates(self, k: np.ndarray) -> np.ndarray:
        """``[wave, mode]``, the largest real part first; -∞ for a mode that does not exist."""
        parts = np.array_split(k, 1 + len(k) * self._kernel.shape[-1] ** 2 // _NUMBERS_AT_ONCE)
        rates = np.concatenate([self._eigenvalues(part) for part in parts])
        return np.take_along_axis(rates, np.argsort(-rates.real, axis=-1, kind="stable"), -1)

    def slowest_modes(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The λ of each wave's slowest mode, and its δP as ``[wave, site of the cell, state]``.

        Left out are the conserved densities at k = 0, and decaying modes that change no single
        site.
        """
        conserved = self._moments.conserved
        ignored = np.multiply.outer(~k.any(1), np.linalg.pinv(conserved) @ conserved)
        rates, modes = np.linalg.eig(self._restricted(k, ignored)[0])
        particles = modes.swapaxes(1, 2)[..., self._moments.singles]
        seen = (abs(particles).max((-2, -1)) > 1e-9) | (rates.real > ROUND_OFF * self.scale)
        best = np.arange(len(k)), np.where(seen, rates.real, -np.inf).argmax(1)
        on_sites = np.concatenate([-particles[best].sum(-1, keepdims=True), particles[best]], -1)
        return np.where(seen[best], rates[best], -4 * self.scale), on_sites

    def margins(self, k: np.ndarray) -> np.ndarray:
        """The largest Re λ of each wave.

        With a conserved density it is divided by Σ (2 - 2 cos k) ≈ k², so that it stays finite for
        long waves.
        """
        growth = self.growth_rates(k)[:, 0].real
        return growth / (2 - 2 * np.cos(k)).sum(-1) if self.dynamics.conserved else growth

    def least_stable(self) -> Wave:
        """The wave that is nearest to growing, or grows fastest."""
        if self.dynamics.lattice.classes == 1 or not self.dynamics.conserved:
            return self._best_wave()
        inside = self._within_cell()
        return (
            inside if inside.margin > 0 else max(self._best_wave(), inside, key=lambda w: w.margin)
        )

    def _within_cell(self) -> Wave:
        """The least stable mode at k = 0, apart from the conserved ones: order within a cell."""
        k, conserved = np.zeros((1, self._shifts.shape[1])), self._moments.conserved
        rates = self._eigenvalues(k, np.linalg.pinv(conserved) @ conserved)
        return Wave(k[0], float(rates.real.max()), ROUND_OFF * self.scale)

    def _best_wave(self) -> Wave:
        """The wave of the largest margin: first on a grid, then uphill in ever smaller steps."""
        dim = self.dynamics.dim
        divisions = 12 if dim == 1 else 4
        k = zone(dim, divisions, LONGEST)
        if not self.dynamics.conserved:
            k = np.vstack([0 * k[0], k])
        best = k[self.margins(k).argmax()]
        step = min(np.pi / divisions, math.hypot(*best) or np.pi) / 2
        around = _grid((0, -1, 1), dim)
        for _ in range(12):
            k = best + step * around
            if self.dynamics.conserved:
                k = k[k.any(1)]
                k *= np.maximum(LONGEST / np.linalg.norm(k, axis=1), 1)[:, None]
            margins = self.margins(k)
            noise = ROUND_OFF * self.scale / (best @ best if self.dynamics.conserved else 1)
            chosen = margins.argmax() if margins.max() > margins[0] + noise else 0
            best, step = k[chosen], step / 2
        best = np.pi - (np.pi - best) % (2 * np.pi)
        return Wave(best * (-1 if best[0] < 0 else 1) + 0.0, float(margins[chosen]), float(noise))

    def diffusion(self, way: np.ndarray) -> tuple[float, float]:
        """D in λ = -ivk - Dk² for one conserved density and waves k × way; and its round-off."""
        value = self._second_order(self._kernel, way)
        noise = np.random.default_rng(0).normal(size=self._kernel.shape) * 1e-15 * self.scale
        return value, abs(self._second_order(self._kernel + noise, way) - value)

    def _second_order(self, kernel: np.ndarray, way: np.ndarray) -> float:
        """Perturbation theory in z = ik: M = M0 + z M1 + z² M2, and λ = z λ1 + z² λ2."""
        moments, d = self._moments, self._shifts @ way
        M0, M1, M2 = np.tensordot(np.array([d**0, d, d**2 / 2]), kernel, 1)
        C0, C1 = moments.change_of(self._absent, (moments.corner @ way) ** np.c_[[0, 1]])
        (density,) = moments.conserved
        inverse = np.linalg.pinv(np.vstack([density, M0 / self.scale, C0]), 1e-30)
        mode = inverse[:, 0]
        first = density @ M1 @ mode
        correction = inverse @ np.r_[0, (first * mode - M1 @ mode) / self.scale, -C1 @ mode]
        second = density @ (M1 @ correction + M2 @ mode)
        return float(second - first**2 / 2 if self.dynamics.update == "parallel" else second)

    def _matrices(self, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """M(k), and the projector on the allowed waves."""
        matrix = np.tensordot(np.exp(1j * k @ self._shifts.T), self._kernel, 1)
        allowed = np.eye(matrix.shape[-1])
        if self._absent.any():
            absent = self._moments.change_of(self._absent, np.exp(1j * k @ self._moments.corner.T))
            allowed = allowed - np.linalg.pinv(absent, 1e-10) @ absent
        return matrix, allowed

    def _restricted(self, k: np.ndarray, ignored: Any) -> tuple[np.ndarray, float]:
        """M(k), with each mode that is not allowed or is ``ignored`` shifted by -far; and far.

        ``ignored`` is a projector. The shift puts those modes below all the others.
        """
        (matrix, allowed), far = self._matrices(k), 4 * self.scale + 4 * (self.scale == 0)
        if self._absent.any():
            matrix = allowed @ matrix @ allowed - far * (np.eye(matrix.shape[-1]) - allowed)
        return matrix - far * ignored, far

    def _eigenvalues(self, k: np.ndarray, ignored: Any = 0) -> np.ndarray:
        matrix, far = self._restricted(k, ignored)
        found = np.linalg.eigvals(matrix)
        with np.errstate(divide="ignore"):
            rates = np.log(1 + found) if self.dynamics.update == "parallel" else found
        return np.where(found.real < -far / 2, -np.inf, rates)


def spectra(
    closure: Closure, tables: np.ndarray, rates: np.ndarray, zero: np.ndarray
) -> Iterator[Spectrum]:
    """The `Spectrum` of each of ``tables[point]``, whose entries up to ``zero[point]`` are 0."""
    stride = max(_NUMBERS_AT_ONCE // (100 * tables.shape[-1] ** 2), 1)
    for start in range(0, len(tables), stride):
        part = slice(start, start + stride)
        absent = tables[part] <= zero[part, None]
        for each in zip(kernels(closure, tables[part], rates[part]), absent, strict=True):
            yield Spectrum(closure, *each)


def kernels(closure: Closure, tables: Any, rates: Any) -> Any:
    """`kernel_at` each point. It can be traced."""
    numbers = 100 * tables.shape[-1] ** 2
    cost = Cost(max(100.0 * numbers, SLOW_BYTES / 2), numbers // 8)  # never bundled
    return map_points(kernel_at, (closure,), tables.shape[:-1], cost, (tables, rates))


def zone(dim: int, divisions: int, *long: float) -> np.ndarray:
    """Wave vectors for a search: those of each ``long`` wavenumber, then a grid over the zone.

    k = 0 is left out, and so is -k for each k, as it behaves alike.
    """
    ways = directions(dim) / np.linalg.norm(directions(dim), axis=1, keepdims=True)
    grid = _half(_grid(range(1 - divisions, divisions + 1), dim))
    return np.vstack([*(size * ways for size in long), grid * np.pi / divisions])


def directions(dim: int) -> np.ndarray:
    """The steps to the neighbouring cells, up to their sign: along the axes, then diagonally."""
    ways = _half(_grid((1, 0, -1), dim))
    return ways[np.argsort(abs(ways).sum(1), kind="stable")]


def _half(steps: np.ndarray) -> np.ndarray:
    """Of each pair ±k, the one whose first component other than 0 is positive."""
    return steps[[tuple(k) > tuple(0 * k) for k in steps]]


def _grid(steps: Iterable[int], dim: int) -> np.ndarray:
    """``[point, axis]``. A line has a second axis, on which all are 0."""
    return np.pad(list(itertools.product(steps, repeat=dim)), [(0, 0), (0, int(dim == 1))])
