"""Integrating a large sparse system: by SciPy's BDF method, or in discrete steps."""

import bisect
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.integrate import BDF

from klsmft.memory import require_memory
from klsmft.progress import working

TOLERANCE = 1e-9
"""The relative error that is allowed in one step."""

Path = Callable[[float], np.ndarray]
Steps = Iterator[tuple[float, Path]]
"""The time at which each step ends, and y(t) during it."""


class Stalled(ArithmeticError):
    """The integration failed, or ran out of steps."""


def values_at(
    steps: Steps,
    start: np.ndarray,
    times: np.ndarray,
    keep: bool = False,
    resting: Callable[[np.ndarray], bool] = lambda _: False,
) -> tuple[np.ndarray, Path, float]:
    """y at the times; y(t) at any time, if asked to ``keep`` it; and when the last step ended."""
    found, ends, pieces = [start] * int((times == 0).sum()), [0.0], [_constant(start)]
    with working("stepping through time") as report:
        while len(found) < len(times):
            now = pieces[-1](stopped := ends[-1])
            end, piece = (np.inf, _constant(now)) if resting(now) else next(steps)
            found += [piece(time) for time in times[len(found) :] if time <= end]
            ends.append(end)
            pieces.append(piece)
            if not keep:
                del ends[0], pieces[0]
            require_memory(48.0 * len(pieces) * len(start), "this derivative", "end earlier")
            report(end / times[-1] * (end > 0.02 * times[-1]))  # the first steps tell nothing

    def path(time: float) -> np.ndarray:
        return pieces[bisect.bisect_left(ends, time, hi=len(ends) - 1)](time)

    return np.array(found), path, ends[-1] if ends[-1] < np.inf else stopped


def discrete_steps(f: Any, y: np.ndarray, end: float, start: int = 0) -> Steps:
    """y(t + 1) = y(t) + f(t, y)."""
    for step in range(start, int(end)):
        y = y + f(step, y)
        yield step + 1, _constant(y)


def implicit_steps(
    f: Any, jacobian: Any, start: np.ndarray, end: float, floor: float, max_steps: int
) -> Steps:
    """dy/dt = f(t, y), with an error of ``floor`` + `TOLERANCE` |y| in each step.

    BDF solves each step by Newton's method, and halves it unless the corrections shrink. Near rest
    they are the round-off of f, which does not shrink. So within a thousandth of the tolerance
    from where f was last evaluated, it is continued as f(t, y₀) + J (y - y₀), without new noise.
    """
    t0, y0, f0 = np.nan, start, start
    matrix: Any = None

    def remembered_jacobian(t: float, y: np.ndarray) -> Any:
        nonlocal matrix
        return (matrix := jacobian(t, y))

    def smooth_f(t: float, y: np.ndarray) -> Any:
        nonlocal t0, y0, f0
        if t == t0 and (abs(y - y0) <= 1e-3 * (floor + TOLERANCE * abs(y0))).all():
            return f0 + matrix @ (y - y0)
        t0, y0, f0 = t, y.copy(), f(t, y)
        return f0

    solver = BDF(smooth_f, 0, start, end, rtol=TOLERANCE, atol=floor, jac=remembered_jacobian)
    for _ in range(max_steps):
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
