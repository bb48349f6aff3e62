"""The cumulant function λ(s) = lim ln⟨exp(sQ)⟩ / t, and its Legendre transform.

λ is the largest eigenvalue of the tilted generator L, whose jumps are weighted with exp(s × count).
For any positive vector r it lies between the least and the largest (L r)_i / r_i, so r is improved
until those two bounds meet. As r can span many decades, ln r is kept, and its change in each jump
is added to s × count.
"""

import math

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, eigs, splu

from klsmft.errors import ConvergenceError, InputError, RoundOffWarning, warn
from klsmft.exact.jumps import FACTORISED, Jumps

MAX_TILT, MAX_PARALLEL_TILT = 60.0, 300.0
"""The limit on s times the count of one move, or of all the moves in one parallel step."""
_MOST_STEPS = 400


class Tilted:
    """λ(s) and I(j) of a Markov chain. Give it only the states that the start can reach."""

    def __init__(self, jumps: Jumps) -> None:
        self._parallel, leaving = jumps.parallel, jumps.total(np.ones(1))
        self.unit = 1 / (abs(jumps.count).max(initial=0) or 1)
        """The s at which one jump gains a factor e."""
        self._most = self.unit * (MAX_PARALLEL_TILT if jumps.parallel else MAX_TILT)
        # A rare history may stay for ever among transient states. So each communicating class has
        # an eigenvalue, closed or not, and λ is the largest of them.
        _, label = connected_components(jumps.transitions, connection="strong")
        self._single = np.bincount(label)[label] == 1
        self._jumps, self._leaving = jumps, leaving
        members = (np.flatnonzero(label == k) for k in np.unique(label[~self._single]))
        self._classes = [_CommunicatingClass(jumps.within(each), leaving[each]) for each in members]

    def value(self, s: float) -> float:
        """λ(s), with a warning if round-off decides it."""
        if abs(s) > self._most:
            raise InputError(f"on this lattice s must lie between ±{self._most:g}, got {s:g}")
        value, error = self._with_error(s)
        if error > 1e-4 * abs(value) and error > 1e-4 * abs(self._with_error(s / 2)[0]):
            warn(
                "the cumulant function is too small compared with the fastest rate, so round-off "
                f"may change it by {error:.0e}: take a larger s, or use cumulants",
                RoundOffWarning,
            )
        return value

    def _with_error(self, s: float) -> tuple[float, float]:
        """λ(s), and a bound on its error."""
        if s == 0:
            return 0.0, 0.0
        jumps = self._jumps
        stays = jumps.total(np.exp(s * jumps.count) * (jumps.source == jumps.target))
        with np.errstate(divide="ignore"):
            alone = np.log(stays) if self._parallel else stays - self._leaving
        single = float(alone[self._single].max(initial=-np.inf)), 0.0
        return max([single, *(each.eigenvalue(s) for each in self._classes)])

    def rate(self, current: float) -> float:
        """I(j) = sup_s [s j - λ(s)]; infinite for a current that cannot occur."""

        def gain(s: float) -> float:
            return s * current - self._with_error(s)[0]

        step, most = 1e-3 * self.unit, self._most
        sign = 1 if gain(step) > gain(-step) else -1
        self.value(0.1 * sign * self.unit)  # only to warn, if round-off decides λ
        tried, gains = [-sign * step, 0.0], [-math.inf, 0.0]
        while (new := gain(s := sign * min(step, most))) > gains[-1]:
            if step >= most:
                # At the largest possible current s j - λ(s) levels off; beyond, it keeps growing.
                earlier, last = np.diff([gain(0.8 * s), gain(0.9 * s), new])
                return math.inf if last > max(0.99 * earlier, 1e-9 * new) else new
            tried, gains, step = [*tried, s], [*gains, new], 4 * step
        low, high = sorted([tried[-2], s])
        options = {"xatol": 1e-7 * (high - low)}
        best = optimize.minimize_scalar(lambda x: -gain(x), bounds=(low, high), options=options)
        return max(-float(best.fun), gains[-1])


class _CommunicatingClass:
    """States that all lead to each other. The last ln r is kept, as a start for the next s."""

    def __init__(self, jumps: Jumps, leaving: np.ndarray) -> None:
        self._jumps, self._leaving = jumps, leaving
        self._lost = np.maximum(leaving - jumps.total(np.ones(1)), 0)
        """The rate of leaving the class."""
        self._logs, self._s = np.zeros(jumps.states), 0.0

    def eigenvalue(self, s: float) -> tuple[float, float]:
        """The λ(s) of the histories that stay in this class, and a bound on its error."""
        jumps, ratio = self._jumps, s / (self._s or math.inf)
        logs, narrowest = self._logs * (ratio if 0 < ratio < 4 else 0), math.inf
        for _ in range(_MOST_STEPS):
            exponents = s * jumps.count + (logs[jumps.target] - logs[jumps.source])
            factors, excess = np.exp(exponents), np.expm1(exponents)
            gains = jumps.total(factors)
            if jumps.parallel:
                near_one = abs(gains - 1) < 0.5
                bounds = np.where(
                    near_one, np.log1p(near_one * (jumps.total(excess) - self._lost)), np.log(gains)
                )
            else:
                bounds = jumps.total(excess) - self._lost
            width, middle = np.ptp(bounds), (bounds.max() + bounds.min()) / 2
            sizes = 1 + abs(s * jumps.count) + abs(logs[jumps.target]) + abs(logs[jumps.source])
            noise = 1e-15 * (jumps.total(factors * sizes) / (gains if jumps.parallel else 1)).max()
            stuck = width > narrowest / 2 and width < 100 * noise + 1e-10 * abs(middle)
            if width <= 1e-13 * abs(middle) + noise / 2 or stuck:
                self._logs, self._s = logs, s
                return float(middle), float(width + noise) / 2
            narrowest, leaving = min(narrowest, width), (not jumps.parallel) * self._leaving
            logs = logs + np.log(_better_vector(jumps.matrix(factors), leaving))
            logs -= logs.mean()
        raise ConvergenceError(
            f"the cumulant function at s = {s:g} did not converge: take s closer to 0, or less "
            "extreme rates"
        )


def _better_vector(gains: sparse.csr_array, leaving: np.ndarray) -> np.ndarray:
    """A positive vector that is closer than all ones to the leading eigenvector of a matrix.

    The matrix is gains - diag(leaving). A small one takes a step of inverse iteration, shifted to
    just above the upper bound on the eigenvalue, as Noda proposed. A large one takes Arnoldi's
    method, and then some Jacobi steps that correct the vector's small entries.
    """
    ones, total = np.ones(len(leaving)), gains.sum(1)
    bounds = total - leaving
    diagonal = bounds.max() + 1e-6 * np.ptp(bounds) + leaving + 1e-15 * (total + leaving)
    if len(ones) <= FACTORISED:
        matrix = sparse.csc_array(sparse.diags_array(diagonal) - gains)
        factors = splu(matrix, diag_pivot_thresh=0, permc_spec="MMD_AT_PLUS_A")
        return np.asarray(factors.solve(ones).clip(1e-300))
    try:
        (value,), vectors = eigs(
            gains - sparse.diags_array(leaving), 1, which="LR", v0=ones, ncv=30, maxiter=300
        )
        vector = abs(vectors[:, 0]) + 1e-12 * abs(vectors).max()
        diagonal = np.where(value.real + leaving > 0, value.real + leaving, diagonal)
    except ArpackError:
        vector = ones
    for _ in range(30):
        vector = 0.2 * vector + 0.8 * (gains @ vector) / diagonal
    return np.asarray(vector)
