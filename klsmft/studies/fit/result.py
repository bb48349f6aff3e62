"""`fit` and its result: the parameters that best explain measured fluxes."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from klsmft.analysis.problems.pose import pose, warn_of_caveats
from klsmft.closures.choice import for_comparison
from klsmft.errors import ConvergenceError, InputError, TooLargeError, whole_number
from klsmft.estimate import Estimate
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.filling import random_filling
from klsmft.models.model import Model, cluster_of, dynamics_of
from klsmft.models.values import as_values
from klsmft.progress import shows_progress
from klsmft.studies.fit.arguments import Bounds, free_names, least_squares_problem, measurements
from klsmft.studies.fit.errors import (
    competing_minima,
    covariance_at,
    undetermined,
    von_neumann_ratio_of,
    warn_if_stopped_short,
)
from klsmft.studies.fit.problem import SCALES, FitSolution, as_density
from klsmft.studies.fit.search import descend, search
from klsmft.studies.fit.starts import starting_points
from klsmft.studies.fit.uncertainty import estimates_of, parameter_line, verdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_STARTS = 10_000

_PRECISION = 1e-10
"""The relative precision of the theory's flux. No error is smaller, even for exact data."""


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The result of `fit`. Printed, it gives the parameters and says how well the model fits.

    Attributes:
        parameters: for each free parameter, an `Estimate` with its standard error. That of an
            undetermined one is NaN ± inf. The errors leave out the `closure_error`.
        undetermined: the free parameters that the data do not determine, each with the reason.
        covariance: the covariance matrix of the free parameters, in the order of `parameters`.
        model: the model at the best fit. An undetermined parameter has one of the many values that
            fit.
        density_scale: one particle per site in the unit of the data, as given or fitted.
        flux_scale: a flux of 1 in the unit of the data, as given or fitted.
        residuals: the measured minus the fitted flux, for each row.
        chi_squared: Σ (residual / error)², or None if no errors were given.
    """

    parameters: Mapping[str, Estimate]
    undetermined: Mapping[str, str]
    covariance: np.ndarray
    model: Model
    density_scale: float
    flux_scale: float
    residuals: np.ndarray
    chi_squared: float | None
    _solution: FitSolution

    @property
    def degrees_of_freedom(self) -> int:
        """The number of rows, less the number of free parameters."""
        return len(self.residuals) - len(self.parameters)

    @property
    def rms(self) -> float:
        """The root mean square of the residuals, in the unit of the data."""
        return math.sqrt(np.mean(self.residuals**2))

    @property
    def r_squared(self) -> float:
        """R², the share of the flux's weighted variance that the model explains."""
        _, flux, weight = self._solution.data
        total = np.sum(weight * (flux - np.average(flux, weights=weight)) ** 2)
        return float(1 - np.sum(weight * self.residuals**2) / total) if total else math.nan

    @functools.cached_property
    def closure_error(self) -> tuple[ClusterSpec, dict[str, float]]:
        """Another cluster, and how far each parameter moves when it is fitted again in that one.

        The cluster has about half the size, or is the next larger one if there is none. The changes
        estimate the error of the closure, and are no bound. They are NaN for an undetermined
        parameter, or if the second fit does not converge.
        """
        problem, data, best, *_ = self._solution
        n = for_comparison(dynamics_of(self.model), cluster_of(self.model, problem.n)).spec
        other = descend(replace(problem, n=n), data.distinct(), best, steps=100)
        moved = other.x if other.converged and math.isfinite(other.squares) else best * math.nan
        pairs = zip(self.parameters.items(), moved.tolist(), strict=True)
        return n, {name: abs(x - own.value) for (name, own), x in pairs}

    def predict(self, density: Any) -> np.ndarray:
        """The fitted flux at any densities, for a fit of one curve against density.

        Args:
            density: a number or an array, in the unit of the data.

        Returns:
            The flux in the unit of the data, with the shape of ``density``.

        Raises:
            InputError: if the fit has no single density, or has a parameter that differs by row.
        """
        if self._solution.problem.species != 1 or self._solution.problem.varying:
            raise InputError("this fit is not one curve against density: solve its model instead")
        given = np.asarray(as_values("density", density))
        random_filling(self.model, given / self.density_scale)
        flux = self._solution.problem.predict(self._solution.best, given.reshape(-1, 1))[0]
        if np.isnan(flux).any():
            raise ConvergenceError("the theory could not be solved at every one of these densities")
        return flux.reshape(given.shape)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the data and the fitted curve.

        Args:
            ax: the Matplotlib axes to draw on; by default new ones.

        Returns:
            The axes.
        """
        from klsmft.studies.fit.plot import draw_fit

        return draw_fit(self._solution, ax)

    def plot_residuals(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the measured minus the fitted flux.

        Args:
            ax: the Matplotlib axes to draw on; by default new ones.

        Returns:
            The axes.
        """
        from klsmft.studies.fit.plot import draw_residuals

        return draw_residuals(self._solution, ax)

    def __repr__(self) -> str:
        problem = self._solution.problem
        fixed = [f"{k} = {v:g}" for k, v in problem.fixed.items() if k not in SCALES or v != 1]
        lines = [
            f"Fit of {self.model.name}, n = {problem.n}, to {len(self.residuals):,} rows"
            + f", with {', '.join(fixed)}" * bool(fixed)
        ]
        rows = zip(self.parameters.items(), problem.low, problem.high, strict=True)
        for (name, estimate), *limits in rows:
            lines.append(parameter_line(name, estimate, self.undetermined.get(name), *limits))
        lines.append(f"R² = {self.r_squared:.4g}, and the rms residual is {self.rms:.3g}.")
        data = self._solution.data
        exact = self.rms < 100 * _PRECISION * np.abs(data.flux).max()
        scatter = 1.0 if exact else von_neumann_ratio_of(data, self.residuals)
        lines += verdict(self.chi_squared, self.degrees_of_freedom, scatter, len(self.residuals))
        return "\n".join(lines)


@shows_progress("fitting")
def fit(
    model: Model,
    n: ClusterSpec,
    density: Any,
    flux: Any,
    *,
    free: str | Iterable[str] | None = None,
    error: Any = None,
    weight: Any = None,
    density_scale: float | None = None,
    flux_scale: float | None = None,
    bounds: Bounds | None = None,
    starts: int = 48,
    progress: Callable[[float], None] | None = None,
) -> Fit:
    """Fit flux = flux_scale × F(density / density_scale), with F from the n-cluster theory.

    It minimises Σ weight × (measured - fitted flux)² with exact gradients, from many starting
    points. The rows are taken to be independent, and the densities to be free of error. The
    standard errors leave out the error of the closure.

    Args:
        model: a model on a uniform lattice. The value of a free parameter is a first guess. A fixed
            one may be an array with a value for each row.
        n: the cluster, as for `solve`.
        density: the density of each row; a tuple of such arrays for several species, or None if the
            model conserves nothing.
        flux: the measured flux of each row.
        free: the names of the parameters to fit, which may include ``"density_scale"`` and
            ``"flux_scale"``. By default, the parameters that have no value.
        error: the standard error of each flux, or one for all. The parameters' errors follow from
            it, enlarged by √(χ² per degree of freedom) if that exceeds 1. Without it they follow
            from the residuals.
        weight: relative weights of the rows, instead of errors.
        density_scale: one particle per site in the unit of the data; 1 unless it is given or free.
            A lattice is full at ``density_scale / model.width``.
        flux_scale: one hop per bond and unit of time in the unit of the data; 1 unless it is given
            or free.
        bounds: ``{name: (low, high)}`` for free parameters.
        starts: the number of starting points, at most 10,000. They are the same in every run.
        progress: a function that is called with the fraction done.

    Returns:
        A `Fit`, with the parameters, their errors and the residuals.

    Raises:
        InputError: for data that cannot be used, or if the free parameters can never be told apart,
            as J, E and T of KLS cannot.
        ConvergenceError: if the theory cannot be solved at every row, or the search does not
            settle.

    Warns:
        PhysicsWarning: if the data do not determine a parameter, and wherever `solve` would warn at
            the best fit.

    Example:
        >>> from klsmft import TASEP
        >>> result = fit(TASEP(), 1, [0.2, 0.5, 0.7], [0.32, 0.50, 0.42], error=0.01, starts=1)
        >>> q = result.parameters["q"]
        >>> print(f"{q.value:.3f} {q.error:.3f}")
        2.000 0.028
    """
    names = free_names(model, free)
    if (starts := whole_number("starts", starts, 1)) > MAX_STARTS:
        raise TooLargeError(f"starts is {starts:,}, and the limit is {MAX_STARTS:,}")
    data = measurements(model, density, flux, error, weight)
    scales = {"density_scale": density_scale, "flux_scale": flux_scale}
    problem, guess = least_squares_problem(model, n, data, names, scales, bounds or {})
    report = progress or (lambda done: None)

    points = data.distinct()
    problem, trials = starting_points(problem, points, guess, starts)
    minima, visited = search(problem, points, trials, starts, report)
    best = minima[0].x
    report(0.85)
    conditions, group = np.unique(data.conditions, axis=0, return_inverse=True)
    residuals = data.flux - problem.predict(best, conditions)[0][group.ravel()]
    squares = float(np.sum(data.weight * residuals**2))
    least = 1.0 if error is not None else _PRECISION**2 * np.mean(data.weight * data.flux**2)
    variance = max(squares / (len(residuals) - len(names)), least)
    covariance = covariance_at(problem, points, best, variance)
    competing = competing_minima(problem, points, minima, visited, variance)
    reasons = undetermined(problem, points, best, competing, covariance, variance)
    report(1.0)

    values = problem.values(best)
    estimates, covariance = estimates_of(names, best, covariance, reasons)
    result = Fit(
        parameters=estimates,
        undetermined=reasons,
        covariance=covariance,
        model=model.replace({name: values[name] for name in names if name not in SCALES}),
        density_scale=values["density_scale"],
        flux_scale=values["flux_scale"],
        residuals=residuals,
        chi_squared=None if error is None else squares,
        _solution=FitSolution(problem, data, best, residuals, has_errors=error is not None),
    )
    warn_if_stopped_short(problem, points, best, variance)
    _warn_of_caveats(result)
    return result


def _warn_of_caveats(result: Fit) -> None:
    """Give the warnings of `solve` at the best fit. A long curve is checked only at its bins."""
    problem, data = result._solution.problem, result._solution.data
    conditions = (data if problem.varying else data.distinct().binned()).conditions
    density = problem.off_the_edges(conditions[:, : problem.species] / result.density_scale)
    warn_of_caveats(pose(result.model, problem.n, as_density(density)).flux_slopes("mark").solution)
