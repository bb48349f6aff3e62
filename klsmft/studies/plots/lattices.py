"""Plots of what happens on the lattice, and of what happens in time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from klsmft.errors import InputError, whole_number
from klsmft.estimate import Estimate
from klsmft.models.values import PerSite
from klsmft.studies.plots.crystals import draw_configuration
from klsmft.studies.plots.drawing import (
    axes_or_new,
    axis_label,
    colours,
    plain,
    scale_of,
    set_title,
    settings,
)
from klsmft.studies.plots.networks import draw_network
from klsmft.studies.sweep.grid import Grid
from klsmft.studies.sweep.results import belongs_in_title, label_of

if TYPE_CHECKING:
    from klsmft.sim import Simulation

_ALONG, _ACROSS = "position along the field", "position across the field"


def plot_space_time(run: "Simulation", replica: int = 0, *, ax: Axes | None = None) -> Axes:
    """Draw the space-time diagram of one simulated lattice, with time running downwards.

    It shows the run's snapshots: for one every sweep, simulate with ``times=range(200)``. In 2D it
    shows the density of each row along the field, in which strips stand out. On lanes it shows the
    density at each position, averaged over the lanes.

    Args:
        run: the result of `simulate` for one point.
        replica: which of its lattices to draw, counted from 0.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if the run has several points, or is on a crystal or a network.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import NagelSchreckenberg, simulate
        >>> car = NagelSchreckenberg(p=0)
        >>> run = simulate(car, 8, initial="10000000", times=range(5), replicas=1)
        >>> ax = plot_space_time(run)
        >>> ax.get_ylabel(), ax.images[0].get_array().shape
        ('time in sweeps', (5, 8))
        >>> plt.close(ax.figure)
    """
    history = _of_one_point(run, lambda: run.snapshots(replica))
    if run.model.lattice:
        raise InputError("a crystal or a network has no rows to follow in time: use plot_snapshot")
    times = np.asarray(run.snapshot_times, dtype=float)
    ax = axes_or_new(ax)
    flat = history.ndim == 2
    values = history if flat else (history > 0).mean(axis=2 if run.model.lanes else 1)
    style = _state_colours(run, ax) if flat else {"cmap": "Greys", "vmin": 0, "vmax": 1}
    steps = np.diff(times)
    if len(times) < 2 or (np.allclose(steps, steps[0]) and steps[0] > 0):
        half = steps[0] / 2 if len(steps) else 0.5
        extent = (-0.5, values.shape[1] - 0.5, times[-1] + half, times[0] - half)
        image: Any = ax.imshow(values, aspect="auto", extent=extent, **style)
    else:
        image = ax.pcolormesh(np.arange(values.shape[1]), times, values, rasterized=True, **style)
        ax.set_ylim(times[-1], times[0])
    if not flat:
        ax.figure.colorbar(
            image, ax=ax, label="density of the " + ("rung" if run.model.lanes else "row")
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=_ALONG if run.model.dim == 1 else _ACROSS, ylabel="time in sweeps")
    set_title(ax, title_of(run))
    return ax


def plot_snapshot(run: "Simulation", replica: int = 0, *, ax: Axes | None = None) -> Axes:
    """Draw one simulated lattice as it is at the end of the run, with empty sites white.

    A long ring is folded into rows, like a page of text. Of a 3D crystal, only the first layer of
    cells is shown.

    Args:
        run: the result of `simulate` for one point.
        replica: which of its lattices to draw, counted from 0.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if the run has several points, or no such replica.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import NagelSchreckenberg, simulate
        >>> car = NagelSchreckenberg(p=0)
        >>> run = simulate(car, 8, initial="10000000", times=range(5), replicas=1)
        >>> ax = plot_snapshot(run)
        >>> ax.images[0].get_array().astype(int).tolist()
        [[0, 0, 0, 0, 1, 0, 0, 0]]
        >>> plt.close(ax.figure)
    """
    lattices = _of_one_point(run, lambda: run.configurations)
    if whole_number("replica", replica, 0) >= run.replicas:
        raise InputError(f"replica must be less than {run.replicas}, got {replica}")
    states = lattices[int(replica)]
    ax = axes_or_new(ax)
    if lattice := run.model.lattice:
        if graph := lattice.graph:
            draw_network(ax, graph, states[graph.bonds], states, **_state_colours(run, ax))
        else:
            draw_configuration(ax, lattice, states, _state_colours(run, ax))
        set_title(ax, title_of(run))
        return ax
    if states.ndim == 2:
        ax.imshow(states.T, **_state_colours(run, ax))
        ax.set(ylabel=_ACROSS)
        if lanes := run.model.lanes:
            ax.set(ylabel="lane", yticks=range(lanes), aspect=max(1, len(states) / 40))
    else:
        width = min(len(states), 100 * max(1, round(len(states) ** 0.5 / 100)))
        padded = np.pad(states.astype(float), (0, -len(states) % width), constant_values=np.nan)
        rows = padded.reshape(-1, width)
        ax.imshow(rows, aspect=max(1, 20 / len(rows)), **_state_colours(run, ax))
        marked = np.arange(0, len(rows), 1 + len(rows) // 4)
        ax.set_yticks(marked, [f"+{row * width}" for row in marked] if len(rows) > 1 else [""])
        ax.set_facecolor("0.85")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=_ALONG)
    set_title(ax, title_of(run))
    return ax


def plot_series(
    grid: Grid, times: Any, found: Mapping[str, Any], title: str, figure: Figure
) -> None:
    """Draw ``flux`` and any ``actual_density`` in ``found`` against time, in a panel each.

    Both are ``[point, time]``. If there is a density, a flux that is always 0 is left out.
    """
    names = [name for name in ("flux", "actual_density") if name in found]
    if len(names) > 1 and not np.any(getattr(found["flux"], "value", found["flux"])):
        names.remove("flux")
    points, times = grid.possible(), np.asarray(times)
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for ax, name in zip(panels, names, strict=True):
        series = found[name] if isinstance(found[name], Estimate) else Estimate(found[name], 0)
        value, error = (
            np.broadcast_to(part, (len(points), len(times)))
            for part in (series.value, series.error)
        )
        for k, colour in enumerate(colours(len(points))):
            at = grid.values(points[k])
            label = settings({axis: at[axis] for axis in grid.axes})
            ax.plot(times, value[k], ".-" if len(times) < 40 else "-", color=colour, label=label)
            low, high = value[k] - error[k], value[k] + error[k]
            ax.fill_between(times, low, high, color=colour, alpha=0.25, linewidth=0)
        ax.set_ylabel(axis_label(name.removeprefix("actual_")))
        ax.ticklabel_format(axis="y", useOffset=False)
    panels[-1].set(xlabel="time in sweeps", xscale=scale_of(times))
    set_title(panels[0], plain(title), fontsize="medium")
    if 1 < len(points) <= 20:
        panels[0].legend(fontsize="small", ncols=1 + len(points) // 11)


def require_one_point(run: Any) -> None:
    """Refuse anything that is not the simulation of a single point."""
    if not hasattr(run, "snapshots"):
        raise InputError(f"expected the result of simulate, got {run!r:.60}")
    if (count := np.size(run.flux.value)) > 1:
        raise InputError(f"this run has {count} points: simulate the one to be drawn by itself")


def _of_one_point(run: Any, lattices: Any) -> np.ndarray:
    """Check the run, and give ``lattices()`` as ``[replica or time, along(, across)]``."""
    require_one_point(run)
    states = lattices()
    return states.reshape(states.shape[-1 - len(run._lattice.stated_shape) :])


def _state_colours(run: "Simulation", ax: Axes) -> dict[str, Any]:
    """The colour map for the states of a site, white if empty. Several species get a legend."""
    species = run.model.species
    shades = ["black"] if species == 1 else colours(species)
    if species > 1:
        keys = [Patch(color=shade, label=f"species {k}") for k, shade in enumerate(shades, 1)]
        ax.legend(handles=keys, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return {"cmap": ListedColormap(["white", *shades]), "vmin": -0.5, "vmax": species + 0.5}


def title_of(run: "Simulation") -> str:
    """A title with the model's name, its parameters and the density."""
    same = {k: v for k, v in run.model.parameters.items() if not isinstance(v, PerSite)}
    values = {
        label_of(k): np.ravel(v)[0] for k, v in same.items() if belongs_in_title(k, run.model.name)
    }
    density = round(float(np.ravel(run.density.value)[0]), 4)
    return f"{plain(run.model.name)}: {settings(values | {'density': density})}"
