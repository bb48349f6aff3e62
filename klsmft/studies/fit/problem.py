"""The least-squares problem: the data, what is free, and the theory's flux with its Jacobian."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from klsmft.hierarchy.balance import factors
from klsmft.hierarchy.cluster import ClusterSpec
from klsmft.models.model import Model, dynamics_of
from klsmft.models.rates import evaluate_rates
from klsmft.numerics.response import flux_gradient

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


class Minimum(NamedTuple):
    """Values of the free parameters, and the weighted sum of squares there."""

    x: np.ndarray
    squares: float
    settled: bool = True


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
    chunk: int
    """Points are solved this many at a time, so that one compilation serves every size of data."""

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
        count = len(conditions)
        if not self._has_valid_rates(values, conditions):
            return np.full(count, math.nan), np.full((count, len(x)), math.nan)
        padded = np.pad(conditions, [(0, -count % self.chunk), (0, 0)], mode="edge")
        padded[:, : self.species] /= density_scale
        chunks = [self._solve(values, part) for part in np.split(padded, len(padded) // self.chunk)]
        flux, slopes, by_density = jax.tree.map(lambda *x: np.concatenate(x)[:count], *chunks)
        density = padded[:count, : self.species]
        slopes["density_scale"] = -(density * by_density).sum(-1) / density_scale
        slopes["flux_scale"] = flux / flux_scale
        return flux_scale * flux, flux_scale * np.stack([slopes[name] for name in self.free], -1)

    def linearise(self, x: np.ndarray, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """The weighted misfit of each point, and its Jacobian."""
        flux, jacobian = self.predict(x, points.conditions)
        root = np.sqrt(points.weight)
        misfit = np.where(np.isfinite(jacobian).all(-1), flux - points.flux, math.nan)
        return root * misfit, root[:, None] * jacobian

    def _has_valid_rates(self, values: Mapping[str, float], conditions: np.ndarray) -> bool:
        """A trial step may lead to a negative rate."""
        given = {**values, **dict(zip(self.varying, conditions.T[self.species :], strict=True))}
        rates = evaluate_rates(factors(dynamics_of(self.model)), given)
        return bool(((rates >= 0) & (rates < math.inf)).all())

    def _solve(self, values: Mapping[str, float], chunk: np.ndarray) -> Any:
        given = {**values, **dict(zip(self.varying, chunk.T[self.species :], strict=True))}
        parameters = {name: np.full(len(chunk), given[name]) for name in self.model.parameters}
        return _flux_and_slopes(self._symbolic, self.n, parameters, tuple(chunk.T[: self.species]))

    @functools.cached_property
    def _symbolic(self) -> Model:
        return self.model.replace(dict.fromkeys(self.model.parameters))


class Solution(NamedTuple):
    """The best values of a problem's free parameters, and how far each row lies from them."""

    problem: Problem
    data: Points
    best: np.ndarray
    residuals: np.ndarray
    has_errors: bool


@functools.partial(jax.jit, static_argnums=1)
def _flux_and_slopes(
    model: Model, n: ClusterSpec, parameters: Mapping[str, Any], densities: tuple[Any, ...]
) -> Any:
    density = densities[0] if len(densities) == 1 else densities or None
    gradient = flux_gradient(model.replace(parameters), n, density, on_failure="mark")
    shape = (len(gradient.flux), len(densities))
    by_density = np.zeros(shape) if gradient.density is None else gradient.density.reshape(shape)
    return gradient.flux, dict(gradient.parameters), by_density
