"""The least-squares problem: the data, what is free, and the theory's flux with its Jacobian."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from klsmft.analysis.problems.pose import pose
from klsmft.analysis.state import state_of
from klsmft.errors import InputError
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.filling import by_density
from klsmft.models.mixing import keeps_moving
from klsmft.models.model import Model, dynamics_of

SCALES = ("density_scale", "flux_scale")

BINS = 64


class Points(NamedTuple):
    """Measurements. ``conditions[point]`` holds the densities, then the varying parameters."""

    conditions: np.ndarray
    flux: np.ndarray
    weight: np.ndarray

    def merged(self, group: np.ndarray) -> "Points":
        """One point for each group 0, 1, ..., at the weighted mean of its members."""
        weight = np.bincount(group, self.weight)
        columns = [
            np.bincount(group, self.weight * x) / weight for x in (self.flux, *self.conditions.T)
        ]
        return Points(np.transpose(columns)[:, 1:], columns[0], weight)

    def distinct(self) -> "Points":
        """Repeated measurements as one point: the sum of squares changes only by a constant."""
        conditions, group = np.unique(self.conditions, axis=0, return_inverse=True)
        return self.merged(group.ravel())._replace(conditions=conditions)

    def binned(self) -> "Points":
        """A curve as at most `BINS` points, which is enough to find the way to the best fit."""
        varying = self.conditions[:, self.conditions.min(0) < self.conditions.max(0)]
        if len(self.flux) <= BINS or varying.shape[1] != 1 or not np.isfinite(varying).all():
            return self
        # Half of the edges go by value and half by rank, so neither a tail nor a crowd is lost.
        x, shares = varying[:, 0], np.linspace(0, 1, BINS // 2 + 1)[1:-1]
        edges = np.sort([*np.quantile(x, shares), *(x.min() + shares * np.ptp(x))])
        bins = self.merged(np.unique(np.digitize(x, edges), return_inverse=True)[1])
        inside = np.clip(bins.conditions, self.conditions.min(0), self.conditions.max(0))
        return bins._replace(conditions=inside)


@dataclass(frozen=True, eq=False)
class Problem:
    """flux = flux_scale × F(density / density_scale), as a function of what is free."""

    model: Model
    n: ClusterSpec
    species: int
    """The number of densities among the conditions."""
    varying: tuple[str, ...]
    fixed: Mapping[str, float]
    free: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    size: np.ndarray
    """The order of magnitude expected of each free parameter."""

    def values(self, x: Sequence[float] | np.ndarray) -> dict[str, float]:
        """Every parameter and scale that is the same in all rows."""
        return {**self.fixed, **dict(zip(self.free, map(float, x), strict=True))}

    def size_at(self, x: np.ndarray) -> np.ndarray:
        """The unit in which to measure a change of each free parameter from ``x``."""
        return np.maximum(self.size, np.abs(x))

    def predict(self, x: np.ndarray, conditions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flux ``[point]`` and its Jacobian ``[point, free]``; NaN where there is no answer."""
        values = self.values(x)
        density_scale, flux_scale = (values[name] for name in SCALES)
        density = conditions[:, : self.species] / density_scale
        # Traffic goes in plain steps. Where those fail, as on a full road, a course takes minutes.
        traffic = self.model.update == "parallel" and keeps_moving(dynamics_of(self.model))
        density = np.clip(density, 1e-7, 1 - 1e-7) if traffic else density
        given = {**values, **dict(zip(self.varying, conditions.T[self.species :], strict=True))}
        count = len(conditions)
        try:
            model = self.model.replace({k: np.full(count, given[k]) for k in self.model.parameters})
            columns = density[:, 0] if self.species == 1 else tuple(density.T) or None
            posed = pose(model, self.n, columns)
        except InputError:  # a trial step may lead to a negative rate
            return np.full(count, math.nan), np.full((count, len(x)), math.nan)
        found = posed.slopes("mark", first_only=traffic)
        flux, slopes = np.asarray(state_of(found.solution).flux), dict(found.by_parameter)
        steepness = by_density(model, found.by_species).reshape(count, -1)[:, : self.species]
        slopes["density_scale"] = -(density * steepness).sum(-1) / density_scale
        slopes["flux_scale"] = flux / flux_scale
        return flux_scale * flux, flux_scale * np.stack([slopes[name] for name in self.free], -1)

    def linearise(self, x: np.ndarray, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The weighted misfit of each point, and its Jacobian."""
        flux, jacobian = self.predict(x, points.conditions)
        root = np.sqrt(points.weight)
        misfit = np.where(np.isfinite(jacobian).all(-1), flux - points.flux, math.nan)
        return root * misfit, root[:, None] * jacobian


class Solution(NamedTuple):
    """The best values of a problem's free parameters, and how far each row lies from them."""

    problem: Problem
    data: Points
    best: np.ndarray
    residuals: np.ndarray
    has_errors: bool
