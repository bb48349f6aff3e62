"""How numbers become a verdict: True, False, or None where they cannot decide."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from klsmft.analysis.extrapolation import Extrapolation, limit_of
from klsmft.studies.paper.figures import Sweeps
from klsmft.studies.paper.settling import SIGMAS, settled
from klsmft.studies.plots.drawing import settings

FINITE_SIZE = 2
"""On N sites, a value's margin grows by ``FINITE_SIZE / N`` of itself, for finite-size effects."""
CLOSE, ALIKE = 0.05, 0.01
"""As shares of a curve's peak: the miss that is good agreement, and the miss too small to see."""
ROUND_OFF = 1e-9

LOOKS_RIGHT = f"It misses the simulation by less than {CLOSE:.0%} of the figure's peak."

Verdict = bool | None
Ruling = tuple[Verdict, str]
"""A verdict, and the sentences that give the numbers behind it."""


@dataclass(frozen=True, eq=False)
class Claim:
    """Something that the paper says, and the function that gives the verdict and the numbers."""

    figure: int
    statement: str
    criterion: str
    judge: Callable[[Sweeps], Ruling]


def claim(figure: int, statement: str, criterion: str) -> Callable[..., Claim]:
    """Make a function of the figure's sweeps into a `Claim`."""
    return lambda judge: Claim(figure, statement, criterion, judge)


@dataclass(frozen=True, eq=False)
class WithMargin:
    """Values with the margins within which they are known; NaN where a run had not settled."""

    value: xr.DataArray
    margin: xr.DataArray

    def sel(self, **where: Any) -> "WithMargin":
        return WithMargin(self.value.sel(where, drop=True), self.margin.sel(where, drop=True))

    def __sub__(self, other: "WithMargin | xr.DataArray | float") -> "WithMargin":
        if isinstance(other, WithMargin):
            return WithMargin(self.value - other.value, np.hypot(self.margin, other.margin))  # type: ignore[arg-type]
        difference = self.value - other
        return WithMargin(difference, self.margin + 0 * difference)

    def __neg__(self) -> "WithMargin":
        return WithMargin(-self.value, self.margin)

    def __abs__(self) -> "WithMargin":
        return WithMargin(abs(self.value), self.margin)

    def __truediv__(self, scale: xr.DataArray) -> "WithMargin":
        return WithMargin(self.value / scale, self.margin / scale)

    def peak(self, *axes: str) -> "WithMargin":
        """The largest value along these axes, with the largest margin there is."""
        return WithMargin(self.value.max(axes), self.margin.max(axes))


def measured(simulation: xr.Dataset, name: str = "flux") -> WithMargin:
    """A simulated quantity at the points that had settled."""
    value = simulation[f"simulated_{name}"].where(settled(simulation))
    sites = np.prod([int(side) for side in str(simulation.attrs["size"]).split("x")])
    margin = SIGMAS * simulation[f"simulated_{name}_error"] + FINITE_SIZE * abs(value) / sites
    return WithMargin(value, margin)


def infinite_cluster(theory: xr.Dataset) -> Extrapolation:
    """What `extrapolate` gives, from a sweep over the even clusters."""
    sizes, fluxes = tuple(theory["n"].values.tolist()), theory.flux.transpose(..., "n").values
    return Extrapolation(limit_of(sizes, fluxes), sizes, fluxes)


def positive(quantity: WithMargin) -> Verdict:
    """True if every settled point is above 0 by its margin, and False if any is below by that."""
    if (quantity.value < -quantity.margin).any():
        return False
    known = quantity.value.count()
    return True if known and (quantity.value > quantity.margin).sum() == known else None


def positive_where_resolved(quantity: WithMargin) -> Verdict:
    """True if some point is above 0 by its margin and none is below by that; False if any is.

    This suits a difference that may be too small to resolve at some of the points.
    """
    if (quantity.value < -quantity.margin).any():
        return False
    return True if (quantity.value > quantity.margin).any() else None


def below(quantity: WithMargin, limit: float) -> Verdict:
    """Whether every settled point lies below the limit by its margin, as judged by `positive`."""
    return positive(-(quantity - limit))


def opposite(verdict: Verdict) -> Verdict:
    return None if verdict is None else not verdict


def every(*verdicts: Any) -> Verdict:
    """False if any verdict is; otherwise None if any is undecided, and else True.

    >>> every(True, True), every(True, None), every(None, False)
    (True, None, False)
    """
    if not all(verdict for verdict in verdicts if verdict is not None):
        return False
    return None if any(verdict is None for verdict in verdicts) else True


def agreement(theory: xr.DataArray, simulated: WithMargin, x: str, share: float) -> Ruling:
    """Whether a theory misses the simulation by less than ``share`` of the figure's highest value.

    That is how the eye judges a figure. The text also gives the miss relative to the peak of each
    curve along ``x``.
    """
    miss = abs(simulated - theory)
    of_highest, of_own = miss / theory.max(), miss / theory.max(x)
    own = f" Against the peak of each curve by itself, it is {largest(of_own.value, '.1%')}."
    return below(of_highest, share), (
        f"The largest miss is {largest(miss.value, '.2g')}, or "
        f"{shown(of_highest.value.max(), '.1%')} of the peak.{own * (theory.ndim > 1)} "
        f"{coverage(miss, x)}"
    )


def more_under_repulsion(simulated: WithMargin) -> Ruling:
    """Whether J = -1 gives more than J = 1, wherever the difference is resolved."""
    excess = simulated.sel(J=-1) - simulated.sel(J=1)
    return positive_where_resolved(excess), (
        f"The excess runs from {shown(excess.value.min())} to {largest(excess.value)}. "
        f"{coverage(excess)}"
    )


def largest(values: xr.DataArray, style: str = ".3g") -> str:
    """The largest value and where it lies, in words."""
    if not values.count():
        return "unknown"
    place = np.unravel_index(np.nanargmax(values.values), values.shape)
    where = {str(axis): values[axis].values[k] for axis, k in zip(values.dims, place, strict=True)}
    return f"{values.values[place]:{style}}" + f" (at {settings(where)})" * bool(where)


def listed(values: xr.DataArray, style: str = ".3g") -> str:
    """All values along one axis, in words."""
    (axis,) = values.dims
    return ", ".join(
        f"{shown(value, style)} at {settings({str(axis): place})}"
        for place, value in zip(values[axis].values, values.values, strict=True)
    )


def shown(value: Any, style: str = ".3g") -> str:
    """A number for the report, with a proper minus sign; "unknown" for NaN."""
    return "unknown" if np.isnan(value) else f"{float(value) + 0.0:{style}}".replace("-", "−")


def coverage(quantity: WithMargin, x: str = "") -> str:
    """A sentence on how many points of a comparison had settled. The gaps of a run count once."""
    values = quantity.value.isel(gap=0) if x == "gap" else quantity.value
    return f"Settled points: {int(values.count())} of {values.size}."


def dip_depth(flux: xr.DataArray) -> xr.DataArray:
    """How far the flux at half filling lies below the largest elsewhere; negative at a peak."""
    return flux.drop_sel(density=0.5).max("density") - flux.sel(density=0.5, drop=True)


def measured_dip(flux: WithMargin) -> WithMargin:
    """`dip_depth` of a simulation."""
    elsewhere = flux.sel(density=[c for c in flux.value["density"].values if c != 0.5])
    return elsewhere.peak("density") - flux.sel(density=0.5)
