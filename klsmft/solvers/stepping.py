"""Following a large sparse system in time: by SciPy's BDF method, or by parallel updates."""

import bisect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.integrate import BDF

from klsmft.memory import require_memory

TOLERANCE = 1e-9
"""Of one step, relative to each value that is not below the *floor*."""

Path = Callable[[float], np.ndarray]
Steps = Iterator[tuple[float, Path]]
"""The time after each step, and the values during it."""


class Stalled(ArithmeticError):
    """The integration ran out of steps."""


def values_at(
    steps: Steps,
    start: np.ndarray,
    times: np.ndarray,
    keep: bool = False,
    resting: Callable[[np.ndarray], bool] = lambda _: False,
) -> tuple[np.ndarray, Path, float]:
    """The values at the times; those in between, if they are kept; and when the last step ended."""
    found, ends, pieces = [start] * int((times == 0).sum()), [0.0], [_constant(start)]
    while len(found) < len(times):
        now = pieces[-1](stopped := ends[-1])
        end, piece = (np.inf, _constant(now)) if resting(now) else next(steps)
        found += [piece(time) for time in times[len(found) :] if time <= end]
        ends.append(end)
        pieces.append(piece)
        if not keep:
            del ends[0], pieces[0]
        require_memory(48.0 * len(pieces) * len(start), "this derivative", "end earlier")

    def path(time: float) -> np.ndarray:
        return pieces[bisect.bisect_left(ends, time, hi=len(ends) - 1)](time)

    return np.array(found), path, ends[-1] if ends[-1] < np.inf else stopped


def updates(change: Any, jacobian: Any, now: np.ndarray, end: float, floor: float) -> Steps:
    """``change(step, values)`` is what one step adds."""
    for step in range(int(end)):
        now = now + change(step, now)
        yield step + 1, _constant(now)


def implicit_steps(
    most: int, change: Any, jacobian: Any, start: np.ndarray, end: float, floor: float
) -> Steps:
    """``change(time, values)`` is their derivative."""
    solver = BDF(change, 0, start, end, rtol=TOLERANCE, atol=floor, jac=jacobian)
    solve = solver.solve_lu

    def correction(factors: Any, residual: np.ndarray) -> Any:
        """At rest it is round-off, which SciPy would take for an iteration that diverges."""
        found = solve(factors, residual)
        return found * (abs(found) > 1e-3 * (floor + TOLERANCE * abs(solver.y))).any()

    solver.solve_lu = correction
    for _ in range(most):
        try:
            with np.errstate(invalid="ignore"):  # SciPy subtracts rows that it has not yet filled
                solver.step()
        except RuntimeError:  # a singular matrix
            break
        if solver.status == "failed":
            break
        yield solver.t, solver.dense_output()
    raise Stalled


def _constant(values: np.ndarray) -> Path:
    return lambda _: values
