"""Pictures of a fit."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from klsmft.studies.drawing import axes_or_new, number, plain
from klsmft.studies.fit_problem import Points

if TYPE_CHECKING:
    from klsmft.studies.fit import Fit

_CROWD = 500
_BINS = 40


def draw_fit(fit: "Fit", ax: Axes | None) -> Axes:
    """The data, and the theory: a curve, or a mark for each row if several things vary."""
    ax = axes_or_new(ax)
    place = _draw_rows(fit, ax, fit._data.flux)
    conditions = fit._data.conditions
    label = f"{plain(fit.model.name)}, n = {number('x'.join(map(str, np.ravel(fit._problem.n))))}"
    if place is None or len(_varying(conditions)) > 1:
        x = _abscissa(fit, place)
        ax.plot(x, fit._data.flux - fit.residuals, "_", color="C3", label=label, zorder=3)
    else:
        x = conditions[np.isfinite(conditions[:, place]), place]
        is_density = fit._problem.species == 1 and place == 0
        ends = (0, min(fit.density_scale, 1.5 * x.max())) if is_density else (x.min(), x.max())
        line = np.repeat(conditions[:1], 256, axis=0)
        line[:, place] = np.linspace(ends[0], ends[1], len(line))
        flux = fit._problem.predict(fit._best, line)[0]
        ax.plot(line[:, place], flux, color="C3", label=label, zorder=3)
    ax.set_ylabel("flux")
    ax.legend(fontsize="small", loc="upper right" if len(conditions) > _CROWD else "best")
    return ax


def draw_residuals(fit: "Fit", ax: Axes | None) -> Axes:
    """Measured minus fitted flux."""
    ax = axes_or_new(ax)
    _draw_rows(fit, ax, fit.residuals)
    ax.axhline(0, color="C3", linewidth=1)
    ax.set_ylabel("residual")
    return ax


def _draw_rows(fit: "Fit", ax: Axes, y: np.ndarray) -> int | None:
    """Draw a value for each row, against the condition that varies most; return its number."""
    data, problem = fit._data, fit._problem
    varying = _varying(data.conditions)
    place = max(varying, key=lambda k: len(np.unique(data.conditions[:, k])), default=None)
    x = _abscissa(fit, place)
    if len(y) <= _CROWD:
        bars = None if fit.chi_squared is None else data.weight**-0.5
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


def _abscissa(fit: "Fit", place: int | None) -> np.ndarray:
    conditions = fit._data.conditions
    return np.arange(1, len(conditions) + 1) if place is None else conditions[:, place]
