"""Plots of what single particles do."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from klsmft.errors import InputError
from klsmft.studies.plots.drawing import axes_or_new, colours, set_title
from klsmft.studies.plots.lattices import require_one_point, title_of

if TYPE_CHECKING:
    from klsmft.sim import Simulation


def plot_trajectories(
    run: "Simulation",
    count: int | None = None,
    species: int | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the paths of some particles: position against time in 1D, and else y against x.

    The particles are those of the first replica, and a dot marks where each path begins.

    Args:
        run: the result of `simulate` with ``tracers=True``, for one point.
        count: the most particles to draw; by default 100 in 1D, and else 8.
        species: draw only the particles of this species; by default those of any.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if the run has several points, or did not follow tracers.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import TASEP, simulate
        >>> run = simulate(TASEP(q=1), 20, 0.5, times=[1, 2, 4], replicas=4, tracers=True)
        >>> ax = plot_trajectories(run, 3)
        >>> ax.get_xlabel(), len(ax.lines)
        ('time in sweeps', 3)
        >>> plt.close(ax.figure)
    """
    require_one_point(run)
    line = run.model.dim == 1
    paths = run.trajectories((100 if line else 8) if count is None else count, species)
    paths, ax = paths.reshape(paths.shape[-3:]), axes_or_new(ax)
    shades, extents = colours(10), np.abs(run._plan.lattice.vectors).sum(0)
    # The first two Cartesian axes along which the lattice extends.
    shown = np.sort(np.argsort(extents == 0, kind="stable")[:2])
    for number, path in enumerate(paths.swapaxes(0, 1)):
        x, y = (
            (run.snapshot_times, path @ run._plan.particles.fates.direction)
            if line
            else path.T[shown]
        )
        first = np.flatnonzero(np.isfinite(y))[:1].tolist()
        style = {
            "marker": "o",
            "markersize": 2 if line else 5,
            "markevery": first,
            "linewidth": 0.8,
        }
        ax.plot(x, y, color=shades[number % len(shades)], **style)
    if line:
        ax.set(xlabel="time in sweeps", ylabel="position along the field")
    else:
        ax.set(xlabel="xyz"[shown[0]], ylabel="xyz"[shown[1]])
        ax.set_aspect("equal", adjustable="datalim")
    set_title(ax, title_of(run))
    return ax


def plot_displacement(run: "Simulation", *, ax: Axes | None = None) -> Axes:
    """Draw the mean square displacement of each species against the lag t, on logarithmic axes.

    If the run has a tracer diffusion coefficient ``D*``, a dashed line shows ``2 d D* t``, where d
    is the dimension.

    Args:
        run: the result of `simulate` with ``tracers=True``, for one point.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if the run has several points, did not follow tracers, or has no particle that
            stayed on the lattice for a whole lag.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import TASEP, simulate
        >>> run = simulate(TASEP(q=1), 20, 0.5, times=[1, 2, 4], replicas=4, tracers=True)
        >>> ax = plot_displacement(run)
        >>> ax.get_ylabel(), ax.get_yscale()
        ('mean square displacement', 'log')
        >>> plt.close(ax.figure)
    """
    require_one_point(run)
    found, lags = run.mean_square_displacement, run.lag_times
    if np.isnan(found.value).all():
        raise InputError("no particle stayed on the lattice from the end of the warm-up to a lag")
    ax = axes_or_new(ax)
    value, error = (np.reshape(x, (len(lags), -1))[lags > 0] for x in (found.value, found.error))
    lags, family = lags[lags > 0], run._plan.families[0]
    slopes = (
        np.nan * family if run._plan.times is not None else run._diffusion.tracer().value[0, family]
    )
    for k, shade in enumerate(colours(run.model.species)):
        label = f"species {k + 1}" if run.model.species > 1 else "simulation"
        ax.errorbar(lags, value[:, k], error[:, k], fmt="o", ms=4, color=shade, label=label)
        if slopes[k + 1] > 0:
            name = "2 d D* t" * ("2 d D* t" not in ax.get_legend_handles_labels()[1])
            ax.plot(lags, 2 * run.model.dim * slopes[k + 1] * lags, "--", color=shade, label=name)
    scale = "log" if (value > 0).any() else "linear"
    ax.set(xlabel="lag t in sweeps", ylabel="mean square displacement", xscale=scale, yscale=scale)
    ax.legend(fontsize="small")
    set_title(ax, title_of(run))
    return ax
