"""The state that repeats under periodic rates: the fixed point y = Φ(y) of one period τ.

Repeating the period would take as long as the slowest mode needs to decay. A mode that decays at
the rate λ still has 1 / (1 - exp(-λτ)) ≈ 1 + 1 / λτ times its last change to go, so each step is

    y ← Φ(y) + (-J τ)⁻¹ (Φ(y) - y),

with J the Jacobian at the mean rates. Anderson's method makes up for what that leaves out.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from klsmft.models.timeline import Timeline
from klsmft.progress import working
from klsmft.solvers.driven import Motion, one_period
from klsmft.solvers.failure import Outcome
from klsmft.solvers.shifted import factorised
from klsmft.solvers.stepping import TOLERANCE

Solve = Callable[[np.ndarray], np.ndarray]

MOST_PERIODS = 3000
_HISTORY = 30
_LONGEST = 1e10
"""In units of the fastest rate. What takes much longer to decay is taken to be conserved."""
_WIDEST_RATES = 1e12
_LARGEST_CHANGE = 0.2
_SETTLED, _NOISE, _NEARLY = 1e-10, 1e-7, 1e-4
"""Distances from the fixed point: wanted; allowed if the integration's own errors keep it from
falling; and from which on the way there can no longer matter."""


def repeating(
    motion: Motion, timeline: Timeline, y: np.ndarray, unique: bool, linear: bool = False
) -> tuple[np.ndarray, Outcome]:
    """y at the start of a period. Unless it is known to be ``unique``, it is the one that y leads
    to. Then there are no jumps ahead, which could end elsewhere: the periods are followed until
    the equations are as good as ``linear``, and from then on only mixed."""
    assert motion.jacobian
    rates, period = timeline.highest, timeline.edges[-1]
    if rates.max() > _WIDEST_RATES * rates[rates > 0].min(initial=np.inf):
        return y, Outcome.TOO_STIFF
    longest, ahead = _LONGEST / (rates.max() or 1), period
    search, linearised_at = Anderson(motion.floor), np.full_like(y, np.inf)
    with working("seeking the state that repeats") as report:
        for _ in range(MOST_PERIODS):
            later, change, mean = one_period(motion, timeline, y)
            if abs(mean - linearised_at).max() > 0.02:
                slow = SlowModes(motion.jacobian(mean, timeline.mean), longest)
                search, linearised_at = Anderson(motion.floor), mean
            step = change + slow.remainder(drift := change / period)
            if search.has_settled(y, step):
                return later, Outcome.FOUND
            report(search.progress)
            if not unique:
                mixed = search.proposal(y, change) if linear or abs(step).max() < _NEARLY else later
                y = mixed if mixed.min() > -1e-9 else later
            elif _is_safe(later, proposal := search.proposal(y, step)):
                y = proposal
            else:  # too far from the fixed point for that: jump ahead by as long a time as is safe
                search, ahead = Anderson(motion.floor), min(8 * ahead, longest)
                while not _is_safe(later, y := later + slow.after(ahead, drift)):
                    if (ahead := ahead / 4) < 1e-3 * period:
                        y = later
                        break
    return y, Outcome.NO_REPEAT


def resolvent(jacobian: Any, time: float) -> Solve:
    """(1 / time - J)⁻¹, as in an implicit Euler step."""
    unit = (sparse.eye_array if sparse.issparse(jacobian) else np.eye)(jacobian.shape[0])
    return factorised(unit / time - jacobian)


class SlowModes:
    """The Jacobian at the mean rates, as a guide to how far the slow modes have still to go."""

    def __init__(self, jacobian: Any, longest: float) -> None:
        self._jacobian, self._longest = jacobian, longest
        self._solve = resolvent(jacobian, longest)

    def remainder(self, drift: np.ndarray) -> np.ndarray:
        """(-J)⁻¹ × drift."""
        return self._decaying(self._solve(self._decaying(drift)))

    def after(self, time: float, drift: np.ndarray) -> np.ndarray:
        """The part of that which is covered in this time."""
        return self._decaying(resolvent(self._jacobian, time)(drift))

    def _decaying(self, change: np.ndarray) -> np.ndarray:
        """Without its part in what is conserved, which can only be magnified round-off."""
        return change - self._solve(change) / self._longest


class Anderson:
    """Finds where some step(y) vanishes, from the mixture of the last few y that has the least."""

    def __init__(self, floor: float) -> None:
        self._smallest = floor / TOLERANCE
        self._ends: list[np.ndarray] = []
        self._steps: list[np.ndarray] = []
        self._distances: list[float] = []

    def has_settled(self, y: np.ndarray, step: np.ndarray) -> bool:
        """Each probability counts by its relative change."""
        self._distances.append(float(abs(step / (abs(y) + self._smallest)).max()))
        *earlier, last = self._distances
        stuck = len(earlier) > 3 and last > min(earlier[:-3]) / 2
        return last < (_NOISE if stuck else _SETTLED)

    @property
    def progress(self) -> float:
        """The share of the digits that have settled."""
        return float(np.log(self._distances[-1]) / np.log(_SETTLED))

    def proposal(self, y: np.ndarray, step: np.ndarray) -> np.ndarray:
        self._ends, self._steps = (
            [*self._ends[-_HISTORY:], y + step],
            [*self._steps[-_HISTORY:], step],
        )
        steps = np.array(self._steps) / np.sqrt(abs(y) + self._smallest)
        changes = np.diff(steps, axis=0)
        sizes = np.linalg.norm(changes, axis=1) + 1e-300
        mixture = np.linalg.lstsq(changes.T / sizes, steps[-1], rcond=1e-8)[0] / sizes
        return np.asarray(y + step - mixture @ np.diff(self._ends, axis=0))


def _is_safe(y: np.ndarray, proposal: np.ndarray) -> bool:
    """It is never cut off at 0 instead, which would change what is conserved."""
    return bool(((abs(proposal - y) < _LARGEST_CHANGE) & (proposal > 0.1 * y - 1e-9)).all())


def is_unstable(motion: Motion, timeline: Timeline, y: np.ndarray, other: np.ndarray) -> bool:
    """Whether a small step from the fixed point towards another state grows.

    Arnoldi's method finds the eigenvalues m of Φ that lie furthest out: the Floquet multipliers.
    """
    if not (size := np.linalg.norm(other - y)):
        return False
    fixed, basis, columns = one_period(motion, timeline, y).later, [(other - y) / size], []
    for _ in range(min(len(y), 20)):
        image = (one_period(motion, timeline, y + 1e-6 * basis[-1]).later - fixed) / 1e-6
        columns.append(overlaps := np.array(basis) @ image)
        image -= overlaps @ basis
        columns[-1] = np.append(overlaps, length := np.linalg.norm(image))
        if length < 1e-4:  # all that is left is the error of the differences
            break
        basis.append(image / length)
    count = len(columns)
    small = np.transpose([np.pad(x, (0, count + 1 - len(x)))[:count] for x in columns])
    slowest = 1e-3 * min(timeline.edges[-1] * timeline.highest.max(), 1)
    return bool(abs(np.linalg.eigvals(small)).max() > 1 + max(slowest, 1e-6))
