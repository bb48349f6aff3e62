"""The state that repeats under periodic rates: the fixed point y = Φ(y) of one period τ.

Repeating the period would take as long as the slowest mode needs to decay. A mode that decays at
the rate λ still has 1 / (1 - exp(-λτ)) ≈ 1 + 1 / λτ times its last change to go, so each step is

    y ← Φ(y) + (-J τ)⁻¹ (Φ(y) - y),

with J the Jacobian at the mean rates. Anderson's method makes up for what that leaves out.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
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
_FOLLOWED, _MOST_JUMPS = 60, 400
_SETTLED = 1e-10
"""The relative distance from the fixed point that is wanted."""
_NOISE = 1e-7
"""The distance that is accepted, if the errors of the integration keep it from falling further."""
_NEARLY = 1e-4
"""Within this distance, the way to the fixed point can no longer change which one is found."""


def repeating(
    motion: Motion, timeline: Timeline, y: np.ndarray, unique: bool, linear: bool = False
) -> tuple[np.ndarray, Outcome]:
    """The y that repeats, at the start of a period.

    Unless the fixed point is known to be ``unique``, it must be the one that this y leads to. So
    the jumps ahead in time are then short, and begin late. If the fixed points form a continuum, as
    frozen states do, even those jumps can end elsewhere; the search is then repeated without any.
    """
    rates = timeline.highest
    if rates.max() > _WIDEST_RATES * rates[rates > 0].min(initial=np.inf):
        return y, Outcome.TOO_STIFF
    if unique:
        return _Search(motion, timeline, 0, 0.2).run(y)
    search = _Search(motion, timeline, _FOLLOWED, 0.02, linear)
    found, outcome = search.run(y)
    if search.has_jumped and (outcome or search.slow_at(found).keeps_some_of(y - found)):
        return _Search(motion, timeline, MOST_PERIODS, 0, linear).run(y)
    return found, outcome


@dataclass
class _Search:
    motion: Motion
    timeline: Timeline
    followed: int
    """The number of periods before the first jump. Until then Anderson's mixing is used alone, and
    only where the equations are nearly ``linear``, since it keeps every conserved quantity."""
    longest_jump: float
    """The largest change of a probability in one jump."""
    linear: bool = False
    has_jumped: bool = False
    slow: "SlowModes" = field(init=False)

    def slow_at(self, y: np.ndarray) -> "SlowModes":
        assert self.motion.jacobian
        return SlowModes(self.motion.jacobian(y, self.timeline.mean), self._longest)

    @property
    def _longest(self) -> float:
        return float(_LONGEST / (self.timeline.highest.max() or 1))

    def run(self, y: np.ndarray) -> tuple[np.ndarray, Outcome]:
        motion, timeline, period = self.motion, self.timeline, self.timeline.edges[-1]
        ahead = period
        mixing, linearised_at, before = Anderson(motion.floor), y + np.inf, y + np.inf
        with working("seeking the state that repeats") as report:
            for count in range(min(self.followed + _MOST_JUMPS + len(y), MOST_PERIODS)):
                later, change, mean = one_period(motion, timeline, y)
                if abs(mean - linearised_at).max() > 0.02:
                    self.slow, linearised_at = self.slow_at(mean), mean
                    mixing = Anderson(motion.floor)
                step = change + self.slow.remainder(drift := change / period)
                # What is tiny at the start of the period may be large within it.
                moved, before = abs(mean - before).max() if motion.shares else 0, mean
                if mixing.has_settled(y, step) and moved < _NEARLY:
                    return later, Outcome.FOUND
                report(mixing.progress)
                if count < self.followed:
                    near = self.linear or max(abs(step).max(), moved) < _NEARLY
                    y = mixing.proposal(y, change) if near else later
                    y = y if y.min() >= -1e-9 * self.linear else later
                    continue
                if self.followed and not self.has_jumped:
                    mixing, self.has_jumped = Anderson(motion.floor), True
                if not self._is_safe(later, y := mixing.proposal(y, step), step @ drift):
                    mixing = Anderson(motion.floor)
                    y, ahead = self._ahead(later, drift, min(8 * ahead, self._longest))
        return y, Outcome.NO_REPEAT

    def _ahead(self, y: np.ndarray, drift: np.ndarray, time: float) -> tuple[np.ndarray, float]:
        """Far from the fixed point: y after as long a time as is safe, and that time."""
        while time > 1e-3 * self.timeline.edges[-1]:
            if self._is_safe(y, y + (jump := self.slow.after(time, drift)), jump @ drift):
                return y + jump, time
            time /= 4
        return y, time

    def _is_safe(self, y: np.ndarray, proposal: np.ndarray, along_drift: float) -> bool:
        """Whether a jump is short, keeps y positive, and does not run far against the drift.

        Cutting y off at 0 instead would change the conserved totals. A long jump against the drift
        heads for an unstable fixed point.
        """
        change = abs(proposal - y).max()
        backwards = self.followed and along_drift < 0 and change > _NEARLY
        positive = (proposal > 0.1 * y - 1e-9 * self.motion.rarest(y)).all()
        return bool(change < self.longest_jump and positive and not backwards)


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
        """How far the drift carries y in this time: (1 / time - J)⁻¹ × drift."""
        return self._decaying(resolvent(self._jacobian, time)(drift))

    def keeps_some_of(self, change: np.ndarray) -> bool:
        """Whether a part of this change of y never decays."""
        return bool(abs(change - self._decaying(change)).max() > 1e-5)

    def _decaying(self, change: np.ndarray) -> np.ndarray:
        """The change without its part along conserved quantities, which is magnified round-off."""
        return change - self._solve(change) / self._longest


class Anderson:
    """Solves step(y) = 0, from the mixture of the last few y whose step is smallest."""

    def __init__(self, floor: float) -> None:
        self._smallest = floor / TOLERANCE
        self._ends: list[np.ndarray] = []
        self._steps: list[np.ndarray] = []
        self._distances: list[float] = []

    def has_settled(self, y: np.ndarray, step: np.ndarray) -> bool:
        """Whether the step is negligible, relative to each probability."""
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
