"""How the steady state follows a parameter that oscillates a little."""

from typing import Any

import numpy as np

from klsmft.analysis.problems.pose import pose, warn_of_caveats
from klsmft.analysis.problems.problem import Index, Solution, Weights
from klsmft.analysis.state import Initial
from klsmft.closures.custom import ClosureFunction
from klsmft.errors import InputError, share_of_points
from klsmft.lattices.cluster import ClusterSpec
from klsmft.memory import require_memory
from klsmft.models.model import Model
from klsmft.models.parameters import parameter_called
from klsmft.models.values import PerSite, as_values, require_untraced
from klsmft.progress import counted, shows_progress
from klsmft.results.sensitivity import check_quantity
from klsmft.solvers.failure import OnFailure, Outcome, check_on_failure, unless_failed

_BAND = 1e7
"""The equations are scaled anew for each band of frequencies, whose ends have this ratio."""


@shows_progress("finding the response")
def frequency_response(
    model: Model,
    n: ClusterSpec,
    parameter: str,
    omega: Any,
    density: Any = None,
    *,
    of: str = "flux",
    size: int | None = None,
    initial: Initial | None = None,
    closure: ClosureFunction | None = None,
    period: Any = None,
    on_failure: OnFailure = "raise",
    check_stability: bool = True,
) -> Any:
    """The complex response δF / δp to a parameter that oscillates a little, as δp ∝ exp(iωt).

    With the closed equations dx/dt = G(x, p), whose Jacobian is A, it is

        χ(ω) = ∂F/∂p + ∂F/∂x (iω - A)⁻¹ ∂G/∂p.

    At ω = 0 that is the derivative which `sensitivity` gives. A result that lags behind the
    parameter has Im χ / χ(0) < 0. Under parallel update, exp(iω) - 1 takes the place of iω.

    Args:
        model, n, density, size, initial, closure, period: as for `solve`.
        parameter: the name of p.
        omega: angular frequencies, in radians per unit of time. Infinity gives the instantaneous
            response ∂F/∂p, except under parallel update.
        of: what F is. That is ``"flux"``, ``"density"``, or a rule by its name or its text, for its
            frequency.
        on_failure, check_stability: as for `solve`.

    Returns:
        The complex χ at each point, followed by the axes of ``omega``. For a `PerSite` there is a
        last axis, of the site whose value oscillates.

    Example:
        >>> from klsmft import Model
        >>> surface = Model({"0 -> 1": "a", "1 -> 0": "k"}, {"a": 1, "k": 1})
        >>> frequency_response(surface, 1, "a", [0, 2], of="density").round(6)  # (1 - c) / (2 + iω)
        array([0.25 +0.j   , 0.125-0.125j])
    """
    check_on_failure(on_failure)
    name, omega = _checked(model, parameter, omega, of)
    problem = pose(model, n, density, size=size, initial=initial, closure=closure, period=period)
    require_untraced("frequency_response", problem)
    sites = (len(value),) if isinstance(value := model.parameters[name], PerSite) else ()
    shape = (*problem.points, omega.size, *sites)
    require_memory(64.0 * np.prod(shape, dtype=float), "this response", "ask for fewer frequencies")
    slopes = problem.slopes(weights := problem.weights(of), on_failure)
    warn_of_caveats(solution := slopes.solution, check_stability)

    with np.errstate(invalid="ignore"):
        shifts = np.expm1(1j * omega.ravel()) if model.update == "parallel" else 0j + omega.ravel()
    found, outcome = np.full(shape, np.nan + 0j), np.zeros(problem.points, int)
    for at in counted("point by point", list(map(tuple, np.argwhere(solution.converged)))):
        static = np.asarray(slopes.by_parameter[name])[at]
        if np.isfinite(static).any():
            response = _at_point(solution, at, weights, name, shifts, np.atleast_1d(static))
            found[at] = response.reshape(found[at].shape)
            outcome[at] = Outcome.SINGULAR * (np.isnan(response) & ~np.isnan(static)).any()
    what = f"the response of {model!r} could not be found"
    found = unless_failed(found, outcome, on_failure, lambda failed: what + share_of_points(failed))
    return found.reshape((*problem.points, *omega.shape, *sites))[()]


def _checked(model: Model, parameter: Any, omega: Any, of: Any) -> tuple[str, np.ndarray]:
    name = parameter_called(model, parameter)
    if callable(of):
        raise InputError("of is 'flux', 'density', or a rule by its name or its text")
    check_quantity(model, of)
    require_untraced("frequency_response", omega)
    omega = np.asarray(as_values("omega", omega))
    if model.update == "parallel" and np.isinf(omega).any():
        raise InputError("under parallel update the highest frequency is π: omega must be finite")
    return name, omega


def _at_point(
    solution: Solution,
    at: Index,
    weights: Weights,
    name: str,
    rates: np.ndarray,
    static: np.ndarray,
) -> np.ndarray:
    """χ at one point, as ``[frequency, site of a PerSite]``.

    ``rates`` holds ω, or under parallel update exp(iω) - 1. ``static`` is χ(0).
    """
    from klsmft.solvers.shifted import solve_shifted  # SciPy is slow to import

    problem, sizes = solution.problem, abs(rates)
    to_exponent = 1 if problem.model.update == "parallel" else 1j
    found, remaining = np.tile(static + 0j, (len(rates), 1)), sizes > 0
    while remaining.any():
        lowest, infinite = sizes[remaining].min(), np.isinf(sizes)
        band = remaining & (sizes <= _BAND * lowest) & ~infinite
        middle = np.sqrt(lowest) * np.sqrt(sizes[band].max()) if band.any() else 1.0
        K, M, c, B, D, _ = problem.linearised(solution, at, weights, name, middle)
        found[band] = D + solve_shifted(K.T, M.T, c, to_exponent * rates[band], B)
        found[infinite], remaining = D, remaining & ~band & ~infinite
    return np.where(np.isnan(static), np.nan, found)
