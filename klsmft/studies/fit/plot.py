"""Pictures of a fit."""

import numpy as np
from matplotlib.axes import Axes

from klsmft.studies.fit.problem import FitSolution, Points
from klsmft.studies.plots.drawing import axes_or_new, number, plain

_CROWD = 500
"""More rows than this are drawn as faint dots, with their means in `_BINS` bins."""
_BINS = 40


def draw_fit(fit: FitSolution, ax: Axes | None) -> Axes:
    """The data, and the theory: a curve, or a mark for each row if several things vary."""
    ax = axes_or_new(ax)
    place = _draw_rows(fit, ax, fit.data.flux)
    conditions = fit.data.conditions
    cluster = number("x".join(map(str, np.ravel(fit.problem.n))))
    label = f"{plain(fit.problem.model.name)}, n = {cluster}"
    if place is None or len(_varying(conditions)) > 1:
        x = _abscissa(fit, place)
        ax.plot(x, fit.data.flux - fit.residuals, "_", color="C3", label=label, zorder=3)
    else:
        x = conditions[np.isfinite(conditions[:, place]), place]
        is_density = fit.problem.species == 1 and place == 0
        full = fit.problem.values(fit.best)["density_scale"] / fit.problem.model.width
        ends = (0, min(full, 1.5 * x.max())) if is_density else (x.min(), x.max())
        line = np.repeat(conditions[:1], 256, axis=0)
        line[:, place] = np.linspace(ends[0], ends[1], len(line))
        flux = fit.problem.predict(fit.best, line)[0]
        ax.plot(line[:, place], flux, color="C3", label=label, zorder=3)
    ax.set_ylabel("flux")
    ax.legend(fontsize="small", loc="upper right" if len(conditions) > _CROWD else "best")
    return ax


def draw_residuals(fit: FitSolution, ax: Axes | None) -> Axes:
    """Measured minus fitted flux."""
    ax = axes_or_new(ax)
    _draw_rows(fit, ax, fit.residuals)
    ax.axhline(0, color="C3", linewidth=1)
    ax.set_ylabel("residual")
    return ax


def _draw_rows(fit: FitSolution, ax: Axes, y: np.ndarray) -> int | None:
    """Draw ``y`` against the condition with the most distinct values, and return that column.

    If no condition varies, the abscissa is the row's number, and None is returned.
    """
    data, problem = fit.data, fit.problem
    varying = _varying(data.conditions)
    place = max(varying, key=lambda k: len(np.unique(data.conditions[:, k])), default=None)
    x = _abscissa(fit, place)
    if len(y) <= _CROWD:
        bars = data.weight**-0.5 if fit.has_errors else None
        ax.errorbar(x, y, bars, fmt="o", color="C0", markersize=3.5, linewidth=1, label="data")
    else:
        ax.plot(x, y, ".", color="C0", markersize=2, alpha=0.2, rasterized=True, label="data")
        if len(varying) == 1 and np.isfinite(x).all():
            bins = np.digitize(x, np.linspace(x.min(), x.max(), _BINS + 1)[1:-1])
            means = Points(x[:, None], y, data.weight).merged(
                np.unique(bins, return_inverse=True)[1]
            )
            ax.plot(means.conditions, means.flux, "ko", markersize=3, label="means of the data")
    densities = [f"density of species {k + 1}" for k in range(problem.species)]
    names = [*(["density"] if problem.species == 1 else densities), *problem.varying]
    ax.set_xlabel("row" if place is None else plain(names[place]))
    return place


def _varying(conditions: np.ndarray) -> list[int]:
    return [k for k, column in enumerate(conditions.T) if column.min() < column.max()]


def _abscissa(fit: FitSolution, place: int | None) -> np.ndarray:
    conditions = fit.data.conditions
    return np.arange(1, len(conditions) + 1) if place is None else conditions[:, place]
