"""The least-squares problem: the data, what is free, and the theory's flux with its Jacobian."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from klsmft.analysis.problems.pose import pose
from klsmft.errors import InputError
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.filling import by_density
from klsmft.models.model import Model

SCALES = ("density_scale", "flux_scale")

BINS = 64

_EDGE = 1e-7
"""The flux has no derivatives at an empty or a full lattice, for wide particles or a steady state
that is found by iteration. They are taken this far inside, as a share of the largest density.
"""


def as_density(columns: np.ndarray) -> Any:
    """From ``[point, species]``, the ``density`` of `solve`: an array, a tuple of them, or None."""
    return columns[:, 0] if columns.shape[1] == 1 else tuple(columns.T) or None


class Points(NamedTuple):
    """Measurements. ``conditions[point]`` holds the densities, then the varying parameters."""

    conditions: np.ndarray
    flux: np.ndarray
    weight: np.ndarray

    def merged(self, group: np.ndarray) -> "Points":
        """One point for each group, at the weighted mean of its members. Groups count from 0."""
        weight = np.bincount(group, self.weight)
        columns = [
            np.bincount(group, self.weight * x) / weight for x in (self.flux, *self.conditions.T)
        ]
        return Points(np.transpose(columns)[:, 1:], columns[0], weight)

    def distinct(self) -> "Points":
        """Merge repeated measurements, which changes the sum of squares only by a constant."""
        conditions, group = np.unique(self.conditions, axis=0, return_inverse=True)
        return self.merged(group.ravel())._replace(conditions=conditions)

    def binned(self) -> "Points":
        """At most `BINS` points, which is enough to find the way to the best fit.

        Only data along one curve, in which a single condition varies, are binned.
        """
        varying = self.conditions[:, self.conditions.min(0) < self.conditions.max(0)]
        if len(self.flux) <= BINS or varying.shape[1] != 1 or not np.isfinite(varying).all():
            return self
        # Half of the edges go by value and half by rank, to resolve sparse and dense stretches.
        x, shares = varying[:, 0], np.linspace(0, 1, BINS // 2 + 1)[1:-1]
        edges = np.sort([*np.quantile(x, shares), *(x.min() + shares * np.ptp(x))])
        bins = self.merged(np.unique(np.digitize(x, edges), return_inverse=True)[1])
        inside = np.clip(bins.conditions, self.conditions.min(0), self.conditions.max(0))
        return bins._replace(conditions=inside)


@dataclass(frozen=True, eq=False)
class FitProblem:
    """flux = flux_scale × F(density / density_scale), as a function of the free values x."""

    model: Model
    n: ClusterSpec
    species: int
    """The number of densities among the conditions."""
    varying: tuple[str, ...]
    """The parameters that have a value for each row."""
    fixed: Mapping[str, float]
    free: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    magnitude: np.ndarray
    """The order of magnitude expected of each free parameter."""
    iterate_only: bool
    """Whether to give up on a steady state that plain steps of a parallel update do not reach.
    The method that would be tried next takes a thousand times as long."""

    def values(self, x: Sequence[float] | np.ndarray) -> dict[str, float]:
        """Every parameter and scale that is the same in all rows."""
        return {**self.fixed, **dict(zip(self.free, map(float, x), strict=True))}

    def magnitude_at(self, x: np.ndarray) -> np.ndarray:
        """The unit in which to measure a change of each free parameter from ``x``."""
        return np.maximum(self.magnitude, np.abs(x))

    def model_at(self, x: np.ndarray, conditions: np.ndarray) -> Model | None:
        """The model at x, with a value for each row; None if a rate is out of range in any row."""
        given: dict[str, Any] = self.values(x)
        given |= zip(self.varying, conditions.T[self.species :], strict=True)
        rows = {name: np.full(len(conditions), given[name]) for name in self.model.parameters}
        try:
            return self.model.replace(rows)
        except InputError:
            return None

    def off_the_edges(self, density: np.ndarray) -> np.ndarray:
        """The nearest densities ``[point, species]`` at which the flux has derivatives."""
        width = self.model.width
        if width == 1 and not self.iterate_only:
            return np.minimum(density, 1)
        inside = np.maximum(density, _EDGE / width)
        return inside / np.maximum(inside.sum(-1, keepdims=True) * width / (1 - _EDGE), 1)

    def predict(self, x: np.ndarray, conditions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flux ``[point]`` and its Jacobian ``[point, free]``; NaN where there is no answer."""
        values, count = self.values(x), len(conditions)
        if (model := self.model_at(x, conditions)) is None:
            return np.full(count, math.nan), np.full((count, len(x)), math.nan)
        density_scale, flux_scale = (values[name] for name in SCALES)
        density = conditions[:, : self.species] / density_scale
        inside = self.off_the_edges(density)
        found = pose(model, self.n, as_density(inside)).flux_slopes("mark", self.iterate_only)
        dflux_dc = by_density(model, found.by_species).reshape(count, -1)[:, : self.species]
        # F(c) = F(c') + F'(c') (c - c') leads back to the edge, with an error of order _EDGE².
        flux = found.value + (dflux_dc * (density - inside)).sum(-1)
        slopes = dict(found.by_parameter)
        slopes["density_scale"] = -(density * dflux_dc).sum(-1) / density_scale
        slopes["flux_scale"] = flux / flux_scale
        return flux_scale * flux, flux_scale * np.stack([slopes[name] for name in self.free], -1)

    def linearise(self, x: np.ndarray, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The misfit r = √weight (theory - data) of each point, and its Jacobian J = ∂r/∂x."""
        flux, jacobian = self.predict(x, points.conditions)
        root = np.sqrt(points.weight)
        misfit = np.where(np.isfinite(jacobian).all(-1), flux - points.flux, math.nan)
        return root * misfit, root[:, None] * jacobian


class FitSolution(NamedTuple):
    """The best values of a problem's free parameters, and how far each row lies from them."""

    problem: FitProblem
    data: Points
    best: np.ndarray
    residuals: np.ndarray
    has_errors: bool
