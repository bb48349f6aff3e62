"""Where a uniform steady state turns unstable, or an active one dies out."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from klsmft.analysis.stability import linearised, require_even
from klsmft.analysis.waves.spectrum import LONGEST
from klsmft.analysis.waves.vectors import cartesian, split_by_field
from klsmft.closures.choice import for_comparison
from klsmft.errors import ConvergenceError, InputError, PhysicsWarning, StartWarning, unknown_name
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.filling import densities_of, points_shape, random_filling
from klsmft.models.model import Model, cluster_of, dynamics_of
from klsmft.models.rates.expressions import clean_name, spelled_as
from klsmft.models.values import as_values, broadcast_shape, require_untraced
from klsmft.progress import counted, shows_progress, working
from klsmft.solvers.failure import OnFailure, check_on_failure

STABLE, UNSTABLE, DIES_OUT, UNSOLVED = "stable", "unstable", "dies out", "unsolved"


@dataclass(frozen=True, eq=False)
class CriticalPoint:
    """What `critical_point` returns. Each array has the shape of the points.

    Attributes:
        parameter: the name of what was varied.
        value: its critical value, which is also what ``float`` gives.
        error: the error of the search. The `closure_error` is far larger.
        k: the wavenumber, along the field, of the wave that is first to grow. A wave vector of
            length 0.001 stands for the longest waves. On a crystal, one of 0 with the kind
            ``"unstable"`` means that the sites of a cell order among themselves.
        k_across: its wavenumber across the field.
        kind: ``"unstable"`` or ``"dies out"``; empty where a failure is marked.
        wave_vector: that wave in Cartesian components, as ``[..., axis]``.
    """

    parameter: str
    value: Any
    error: Any
    k: Any
    k_across: Any
    kind: Any
    _compare: Callable[[], tuple[ClusterSpec, "CriticalPoint"]] | None = field(
        default=None, repr=False
    )
    wave_vector: Any = None

    @functools.cached_property
    def closure_error(self) -> tuple[ClusterSpec, Any]:
        """A pair of another cluster, and how far the value moves there.

        The change is NaN if that cluster has no critical value within ``between``.
        """
        assert self._compare is not None
        n, other = self._compare()
        return n, abs(other.value - self.value)

    def __float__(self) -> float:
        return float(self.value)


class _Probe(NamedTuple):
    """The steady state at one value of the parameter."""

    x: float
    verdict: str
    margin: float = math.nan
    """That of the least stable `Wave`: positive if it grows."""
    round_off: float = math.nan
    k: Any = (0.0, 0.0)
    unique: bool = True
    """Whether the other starts that were tried lead to the same state."""
    densities: Any = 0.0
    """The density on each site of the cell."""


@shows_progress("searching")
def critical_point(
    model: Model,
    n: ClusterSpec,
    parameter: str,
    between: tuple[Any, Any],
    density: Any = None,
    *,
    initial: str | None = None,
    on_failure: OnFailure = "raise",
) -> CriticalPoint:
    """The value of a parameter at which the uniform steady state turns unstable or dies out.

    The interval is halved, and at each value the state is solved and its `growth_rates` are
    searched for a wave that grows. Where a transition is of first order, this gives the spinodal.
    Arrays broadcast, so one call gives a whole phase boundary.

    Args:
        model, n, density: as for `solve`, on a uniform lattice.
        parameter: any of the model's, whose own value is then ignored; or ``"density"``.
        between: two values of it, or two arrays. The state must be active and stable at just one of
            them.
        initial: instead of a density, a pattern that repeats, to start from.
        on_failure: ``"raise"`` an error, or ``"mark"`` a point with NaN, where no critical value is
            found.

    Returns:
        A `CriticalPoint`, with the value, its error and the wave that is first to grow.

    Raises:
        InputError: if the state is stable at both ends of ``between``, or at neither.
        ConvergenceError: if the equations cannot be solved near the critical value.

    Example:
        >>> from klsmft import example_model
        >>> found = critical_point(example_model("contact-process"), 2, "lambda", (1, 4), density=1)
        >>> print(f"{found.value:.5f} {found.kind}")
        2.00000 dies out
    """
    check_on_failure(on_failure)
    dynamics = dynamics_of(model)
    require_untraced("critical_point", model, between, density)
    name = spelled_as(clean_name(parameter), model.parameters)
    varies_density = name == "density" and name not in model.parameters
    if not varies_density and name not in model.parameters:
        raise unknown_name("parameter", name, [*model.parameters, "density"])
    if varies_density and not (density is initial is None):
        raise InputError("the density is what varies: leave out density and initial")
    if not isinstance(initial, str | None):
        raise InputError(f"initial must be a pattern such as '1100', got {initial!r:.60}")
    require_even(model)
    ends = _ends(between)
    model = model if varies_density else model.replace({name: ends[0]})
    filling = np.zeros(1) if density is None else random_filling(model, density)
    shapes = {"the points": points_shape(model, filling), "between": np.broadcast(*ends).shape}
    shape = broadcast_shape(shapes)

    def at(point: tuple[int, ...]) -> tuple[Any, ...]:
        def own(values: Any) -> Any:
            return np.broadcast_to(values, shape)[point]

        here = model.replace({key: own(value) for key, value in model.parameters.items()})
        shares = tuple(own(share) for share in np.moveaxis(filling, -1, 0)[1:])
        start = sum(shares) if shares and densities_of(model) == 1 else shares or None

        def probe(x: float) -> _Probe:
            if varies_density:
                return _probed(x, here, n, x, initial)
            return _probed(x, here.replace({name: x}), n, start, initial)

        try:
            return _search(probe, name, *map(own, ends))
        except (ConvergenceError, _NotBracketed) as error:
            if on_failure == "raise":
                kind = InputError if isinstance(error, _NotBracketed) else ConvergenceError
                raise kind(*error.args) from None
            return math.nan, math.nan, np.full(dynamics.lattice.axes, np.nan), ""

    found = list(map(at, counted("point by point", list(np.ndindex(shape)))))
    phases = np.reshape([each[2] for each in found], (len(found), dynamics.lattice.axes))
    rows = [
        (*each[:2], *np.round(split_by_field(dynamics, k), 12), each[3])
        for each, k in zip(found, phases, strict=True)
    ]
    columns = (np.array([row[k] for row in rows]).reshape(shape) for k in range(5))
    vectors = np.round(cartesian(dynamics, phases.reshape(*shape, dynamics.lattice.axes)), 12) + 0.0
    compare = functools.partial(_at_another_cluster, model, n, name, between, density, initial)
    value, error, k, k_across, kind = (column if shape else column.item() for column in columns)
    return CriticalPoint(name, value, error, k, k_across, kind, compare, vectors)


def _at_another_cluster(
    model: Model, n: ClusterSpec, name: str, between: Any, density: Any, initial: str | None
) -> tuple[ClusterSpec, CriticalPoint]:
    n = for_comparison(dynamics_of(model), cluster_of(model, n)).spec
    return n, critical_point(model, n, name, between, density, initial=initial, on_failure="mark")


class _NotBracketed(Exception):
    """``between`` holds no transition. Unlike other bad input, this can be marked at a point."""


def _ends(between: Any) -> tuple[Any, Any]:
    if isinstance(between, str) or not hasattr(between, "__len__") or len(between) != 2:
        raise InputError(f"between must be two values, such as (2, 4), got {between!r:.60}")
    first, last = (as_values("between", end) for end in between)
    broadcast_shape({"one end of between": np.shape(first), "the other": np.shape(last)})
    if not np.all(np.isfinite(first) & np.isfinite(last) & (first != last)):
        raise InputError(f"between must be two different finite values, got {between!r:.60}")
    return first, last


def _probed(x: float, model: Model, n: ClusterSpec, density: Any, initial: str | None) -> _Probe:
    with warnings.catch_warnings(record=True, action="always", category=PhysicsWarning) as caught:
        state, (spectrum,) = linearised(model, n, density, initial, "mark")
    unique = not any(each.category is StartWarning for each in caught)
    if spectrum is None or spectrum.frozen:
        return _Probe(x, DIES_OUT if spectrum else UNSOLVED)
    k, margin, noise = spectrum.least_stable()
    return _Probe(
        x,
        UNSTABLE if margin > noise else STABLE,
        margin,
        noise,
        k,
        unique,
        np.asarray(state.site_densities),
    )


def _search(
    probe: Callable[[float], _Probe], name: str, first: float, last: float
) -> tuple[Any, ...]:
    """The critical value, its error, the wave vector and the kind of transition.

    The interval is halved, and the growth rate of the least stable wave is then extrapolated to
    zero from the stable side. Near the critical point, and often beyond it, the equations cannot be
    solved. Such a value counts as beyond the transition only if that rate does go to zero there.
    """
    from scipy.optimize import bisect  # SciPy is slow to import

    good, bad = sorted(map(probe, (first, last)), key=lambda end: end.verdict != STABLE)
    if bad.verdict == STABLE and good.unique != bad.unique:
        # One stable state has split into several, as a magnet's does. Seek where that happens.

        def single(x: float) -> _Probe:
            found = probe(x)
            return found if found.unique else _Probe(x, UNSOLVED)

        return _search(single, name, first, last)
    if good.verdict != STABLE or bad.verdict == STABLE:
        said = {STABLE: "is stable", UNSTABLE: "is unstable", UNSOLVED: "cannot be found"}
        ends = (f"{said.get(e.verdict, e.verdict)} at {name} = {e.x:g}" for e in (good, bad))
        raise _NotBracketed(
            f"the steady state {' and '.join(ends)}: it must be stable at just one end of between"
        )
    # `safe` stays at the stable end. `certain` is the nearest value beyond that could be solved.
    safe, certain = good, bad

    def side(x: float) -> int:
        """+1 where the state is stable, else -1. A new probe replaces that end of the bracket."""
        nonlocal good, bad, certain
        if x not in (good.x, bad.x):
            found = probe(x)
            good, bad = (found, bad) if found.verdict == STABLE else (good, found)
            certain = certain if bad.verdict == UNSOLVED else bad
        return 1 if x == good.x else -1

    def narrow(rtol: float) -> None:
        halvings = math.log2(abs(good.x - bad.x) / rtol / max(abs(good.x), abs(bad.x))) + 2
        made = itertools.count(-1)
        with working("halving the interval") as report:

            def reported(x: float) -> int:
                report(min(next(made) / max(halvings, 1), 0.95))
                return side(x)

            bisect(reported, good.x, bad.x, xtol=1e-3 * rtol * abs(last - first), rtol=rtol)

    narrow(1e-4)
    step, value, error = 4 * (good.x - bad.x), math.nan, math.nan
    if abs(safe.x - good.x) >= 3 * abs(step):
        probes = [good, *(probe(good.x + k * step) for k in (1, 2, 3))]
        value, further = _zero_of(*probes[:3]), _zero_of(*probes[1:])
        slope = (probes[1].margin - good.margin) / step
        error = abs(value - further) + good.round_off / max(abs(slope), 1e-300)
    low, high = sorted([good.x + step, certain.x - step])
    if not (low <= value <= high and error < 0.2 * abs(step)):  # the state changes abruptly
        narrow(1e-8)
        value, error = (good.x + bad.x) / 2, abs(good.x - bad.x) / 2
        other_root = np.ptp(np.ravel(good.densities - bad.densities)) > 1e-3
        undecided = bad.verdict == UNSTABLE and (other_root or _is_neutral(good, bad))
        if bad.verdict == UNSOLVED or undecided:
            raise ConvergenceError(
                f"near {name} = {value:.6g} the equations cannot be solved, or round-off "
                "decides whether the state is stable. Try another cluster, or simulate"
            )
    kind = DIES_OUT if certain.verdict == DIES_OUT else UNSTABLE
    k = 0 * good.k if kind == DIES_OUT else bad.k if bad.verdict == UNSTABLE else good.k
    # The longest waves are tested at k = LONGEST, not 0, which shifts the value by about k².
    finite_wave = LONGEST**2 * abs(value) * (0 < math.hypot(*k) < 2 * LONGEST)
    return value, error + finite_wave, k, kind


def _is_neutral(*probes: _Probe) -> bool:
    return all(abs(each.margin) < 10 * each.round_off for each in probes)


def _zero_of(*probes: _Probe) -> float:
    """The x_c of margin = -A |x - x_c|^p through three evenly spaced probes; NaN if there is none.

    Usually p = 1. It is ½ at a spinodal, and 2 where the last moving particles are too few to meet.
    With u the distance from x_c to the first probe, in steps,

        ln(m₁/m₀) / ln(m₂/m₁) = ln(1 + 1/u) / ln(1 + 1/(u + 1)).
    """
    from scipy.optimize import brentq  # SciPy is slow to import

    (x0, m0), (x1, m1), (_, m2) = ((each.x, each.margin) for each in probes)
    if not m0 > m1 > m2 or m1 >= 0:
        return math.nan
    if m0 >= 0:  # within round-off of the zero
        return x0

    def mismatch(log_u: float) -> float:
        u = math.exp(log_u)
        return math.log(m1 / m0) * math.log1p(1 / (u + 1)) - math.log(m2 / m1) * math.log1p(1 / u)

    if not mismatch(-100) < 0 < mismatch(3):
        return math.nan
    return float(x0 - (x1 - x0) * math.exp(brentq(mismatch, -100, 3)))
