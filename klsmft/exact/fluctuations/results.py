"""What an `ExactState` tells of the fluctuations of its current."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from klsmft.errors import InputError, TooLargeError, whole_number
from klsmft.estimate import float_if_single
from klsmft.exact.fluctuations.cumulants import MAX_ORDER, cumulants
from klsmft.exact.jumps import Jumps
from klsmft.exact.orbits import Orbits
from klsmft.exact.stationary import closed_classes, reachable
from klsmft.memory import require_memory
from klsmft.models.model import Model, require_constant
from klsmft.models.values import as_values, require_untraced
from klsmft.progress import counted, shows_progress
from klsmft.results.counting import counted_by


class PointSolution(NamedTuple):
    """The solution at one point."""

    orbits: Orbits
    chances: np.ndarray
    """The stationary probability of each orbit."""
    rates: np.ndarray
    """``[site, rate]``."""
    start: Callable[[], np.ndarray]
    """A function that gives the probability of each orbit in the random filling."""
    frequencies: np.ndarray | None
    """``[class of site, rule]`` under a schedule, where they do not follow from the mean chances.
    """


class Fluctuations:
    """The results of an `ExactState` that describe the fluctuations of a current."""

    model: Model
    _points: tuple[int, ...]
    _solutions: list[PointSolution]

    @shows_progress("finding cumulants")
    def cumulants(self, order: int, of: str = "flux") -> np.ndarray:
        """The cumulants of the time-integrated current Q(t), each over t, at long times.

        The mean of Q(t) / t is the `flux`, so a hop over one bond adds 1 / (the number of bonds) to
        Q. For a rule, Q is scaled so that the mean of Q(t) / t is its `frequency`. The second
        cumulant is the variance.

        Args:
            order: the number of cumulants, at most 10.
            of: "flux", or a rule by its name or its text, whose firings are then counted.

        Returns:
            An array ``[..., order]``.

        Raises:
            InputError: if the model has a `Schedule`, or if there are several stationary states
                whose currents differ, so that a cumulant grows faster than t.
            ConvergenceError: if the rates are so far apart that round-off would decide the result.

        Example:
            >>> from klsmft import TASEP, solve_exact
            >>> solve_exact(TASEP(q=1), 10, density=0.5).cumulants(2).round(8)
            array([0.27777778, 0.0425345 ])
        """
        if (order := whole_number("order", order, 1)) > MAX_ORDER:
            raise TooLargeError(f"order is {order}, and the limit is {MAX_ORDER}")
        found = [
            _cumulants_of_mixture(jumps, x.chances, order) for x, jumps in self._with_jumps(of)
        ]
        return np.reshape(found, (*self._points, order))

    @property
    def current_variance(self) -> Any:
        """The limit of Var Q(t) / t for the flux, which is the second of the `cumulants`."""
        return float_if_single(self.cumulants(2)[..., 1])

    @shows_progress("finding the cumulant function")
    def cumulant_function(self, s: Any, of: str = "flux") -> Any:
        """The scaled cumulant generating function λ(s), the limit of ln⟨exp(sQ)⟩ / t.

        Args:
            s: a number or an array.
            of: what Q counts, as for `cumulants`.

        Returns:
            λ, of the shape ``[..., *s.shape]``.

        Raises:
            InputError: if s times the largest change of Q in one move is beyond ±60; under parallel
                update, in one step beyond ±300.

        Example:
            One particle on a ring of 4 hops as a Poisson process, so λ = exp(s / 4) - 1.

            >>> from klsmft import TASEP, solve_exact
            >>> round(solve_exact(TASEP(q=1), 4, density=0.25).cumulant_function(4), 4)
            1.7183
        """
        return self._of_tilted("s", s, of, lambda tilted, s: tilted.value(s))

    @shows_progress("finding the rate function")
    def rate_function(self, current: Any, of: str = "flux") -> Any:
        """The large-deviation function I(j) = sup_s [sj - λ(s)], so P(Q / t ≈ j) ~ exp(-t I).

        Args:
            current: the value j of Q / t, a number or an array.
            of: what Q counts, as for `cumulants`.

        Returns:
            I, of the shape ``[..., *current.shape]``. It is infinite for a current that cannot
            occur.

        Example:
            One particle on a ring of 4 hops twice as often as usual with I = 2 ln 2 - 1.

            >>> from klsmft import TASEP, solve_exact
            >>> round(solve_exact(TASEP(q=1), 4, density=0.25).rate_function(0.5), 4)
            0.3863
        """
        return self._of_tilted("current", current, of, lambda tilted, j: tilted.rate(j))

    def _of_tilted(self, name: str, given: Any, of: str, read: Callable[..., float]) -> Any:
        """``read(tilted, value)`` at each point, for each value ``given`` as argument ``name``."""
        from klsmft.exact.fluctuations.tilted import Tilted  # SciPy is slow to import

        require_untraced(f"a function of {name}", given)
        if not np.isfinite(values := np.asarray(as_values(name, given))).all():
            raise InputError(f"{name} must be finite")
        distinct, place = np.unique(values, return_inverse=True)
        found = []
        for solved, jumps in self._with_jumps(of):
            tilted = Tilted(jumps.within(reachable(jumps.transitions, solved.start())))
            found.append([read(tilted, x) for x in counted(f"{name} by {name}", distinct.tolist())])
        return float_if_single(np.array(found)[:, place].reshape(self._points + values.shape))

    def _with_jumps(self, of: str) -> Iterator[tuple[PointSolution, Jumps]]:
        """The solution at each point, with its jumps and what each of them adds to Q."""
        require_constant(self.model)
        for each in counted("point by point", self._solutions):
            orbits, remedy = each.orbits, "use a smaller lattice, or simulate"
            needed = len(orbits.codes) * (600.0 + 30 * orbits.sites)
            require_memory(needed, "the fluctuations of this lattice", remedy)
            yield each, orbits.jumps(each.rates, counted_by(orbits.dynamics, orbits.lattice, of))


def _cumulants_of_mixture(jumps: Jumps, chances: np.ndarray, order: int) -> np.ndarray:
    """The cumulants of a mixture of stationary states. Refuse any that grow faster than t."""
    classes = closed_classes(jumps.transitions, chances)
    if order == 1:
        return np.array([chances @ jumps.total(jumps.count)])
    moving = jumps.total(abs(jumps.count)) > 0
    found = np.array(
        [
            cumulants(jumps.within(x), chances[x] / chances[x].sum(), order)
            if moving[x].any()
            else np.zeros(order)
            for x in classes
        ]
    )
    # A cumulant of the mixture is the weighted mean over the classes, if they agree in all lower
    # ones; if not, it grows at least as t². The activity sets the scale for a cumulant that is 0.
    activity, largest = chances @ jumps.total(abs(jumps.count)), abs(jumps.count).max(initial=0)
    sizes = abs(found).max(0) + 1e-3 * activity * largest ** np.arange(order)
    if (np.ptp(found, axis=0) > 1e-9 * sizes)[: order - 1].any():
        raise InputError(
            f"the current differs between the {len(classes)} stationary states, so its cumulants "
            "grow faster than the time: ask for a lower order, or for the cumulant_function"
        )
    return np.average(found, 0, [chances[states].sum() for states in classes])
