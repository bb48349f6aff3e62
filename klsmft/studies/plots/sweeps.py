"""Plots of a sweep: theory as lines, simulation as points with error bars.

Each takes the Dataset of `sweep`, or a selection from it, draws on ``ax`` (by default on a new
figure), and returns the axes.
"""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from klsmft.errors import InputError, TooLargeError, unknown_name, warn
from klsmft.studies.plots.drawing import (
    MAX_CURVES,
    axes_or_new,
    axis_label,
    colours,
    extend_legend,
    number,
    plain,
    scale_of,
    set_title,
)
from klsmft.studies.plots.genes import gene_names, name_ticks, point_label
from klsmft.studies.sweep.observables import inner_axis
from klsmft.studies.sweep.results import belongs_in_title, inner_axes, label_of

if TYPE_CHECKING:
    from klsmft.analysis.extrapolation import Extrapolation

_MARKERS = "osv^D<>ph"
# The largest cluster gets the solid line.
_DASHES: list[Any] = ["-", "--", ":", "-.", (0, (6, 1.5, 1, 1.5, 1, 1.5)), (0, (8, 3))]


def plot_flux(
    results: xr.Dataset, x: str | None = None, *, variable: str = "flux", ax: Axes | None = None
) -> Axes:
    """Draw the flux of a sweep, or another variable, against the density or any parameter.

    Theory is drawn as lines, and simulation as points with error bars. Each combination of the
    other parameters gets a colour, and each cluster a kind of line.

    Args:
        results: the Dataset that `sweep` returns, or a selection from it.
        x: the name of the horizontal axis; by default the one with the most values.
        variable: the name of the quantity to draw, such as ``"reverse_flux"``. With the prefix
            ``simulated_``, the simulation is drawn without the theory.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if the sweep has no such variable or axis.
        TooLargeError: if the other parameters would make more than 30 curves.

    Warns:
        UserWarning: if an infinite value of ``x`` is left out.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import TASEP, sweep
        >>> ax = plot_flux(sweep(TASEP(q=1, alpha=[0.1, 0.2]), 1, size=5))
        >>> ax.get_xlabel(), ax.lines[0].get_ydata().round(2)
        ('alpha', array([0.09, 0.16]))
        >>> plt.close(ax.figure)
    """
    axes = _axes(results, variable)
    along = _longest(results, axes) if x is None else _axis(results, x, axes)
    stem = variable.removeprefix("simulated_")
    if stem != variable and f"{variable}_error" in results:  # points with errors, and no theory
        results, variable = results.drop_vars(stem, errors="ignore"), stem
    return _draw_curves(results, along, variable, ax)


def plot_gaps(results: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the distribution of the number of empty sites ahead of a particle.

    Each point of the sweep has a curve, with colours and lines as in `plot_flux`.

    Args:
        results: the Dataset of a `sweep` that was run with ``gaps=``, or a selection from it.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if the sweep has no gap distributions.
        TooLargeError: if the other parameters would make more than 30 curves.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import TASEP, sweep
        >>> ax = plot_gaps(sweep(TASEP(q=1), 1, 0.5, gaps=3))
        >>> ax.lines[0].get_ydata().round(3)
        array([0.5  , 0.25 , 0.125])
        >>> plt.close(ax.figure)
    """
    if isinstance(results, xr.Dataset) and "gap" not in results.dims:
        raise InputError("this sweep has no gap distributions: run it with gaps=20, for example")
    _axes(results, "gap_distribution")
    ax = _draw_curves(results, "gap", "gap_distribution", ax)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def plot_headways(results: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the distribution of the time between two forward hops over one bond.

    Each point of the sweep has a curve, with colours and lines as in `plot_flux`.

    Args:
        results: the Dataset of a `sweep` that was run with ``headways=``, or a selection from it.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if the sweep has no time headways.
        TooLargeError: if the other parameters would make more than 30 curves.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import TASEP, sweep
        >>> ax = plot_headways(sweep(TASEP(q=1), 1, 0.5, headways=[1, 2, 4]))
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('time headway', 'probability density')
        >>> plt.close(ax.figure)
    """
    if isinstance(results, xr.Dataset) and "headway" not in results.dims:
        raise InputError("this sweep has no time headways: run it with headways=range(20), say")
    _axes(results, "headway_distribution")
    return _draw_curves(results, "headway", "headway_distribution", ax)


def plot_heat_map(
    results: xr.Dataset,
    x: str | None = None,
    y: str | None = None,
    *,
    variable: str = "flux",
    ax: Axes | None = None,
) -> Axes:
    """Draw the flux of a sweep, or another variable, in colour over two axes.

    It shows the last of several clusters, or the simulation if there is no theory. A point without
    a value stays blank. A variable that takes both signs is red above 0 and blue below.

    Args:
        results: the Dataset that `sweep` returns, or a selection from it, with two axes besides n.
        x, y: the names of the horizontal and the vertical axis. By default the sweep's last axis is
            the horizontal one.
        variable: the name of the quantity to draw, such as ``"reverse_flux"``.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if the variable is unknown, or does not have exactly two axes besides n.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import TASEP, sweep
        >>> results = sweep(TASEP(q=1, alpha=[0.2, 0.8], beta=[0.3, 0.9]), 1, size=5)
        >>> ax = plot_heat_map(results, "alpha")
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('alpha', 'beta')
        >>> plt.close(ax.figure)
    """
    axes = _axes(results, variable)
    if variable not in results:
        variable = f"simulated_{variable}"
    if "n" in results.dims and "n" not in (x, y):
        results = results.isel(n=-1)
    named = [None if name is None else _axis(results, name, axes) for name in (x, y)]
    free = [name for name in axes if name != "n" and name not in named]
    across, up = (name or (free.pop() if free else None) for name in named)
    if across is None or up is None or across == up or free:
        raise InputError(
            f"a heat map needs exactly two axes, and this sweep has: {', '.join(axes) or 'none'}"
        )
    results = finite_along(finite_along(results, across), up)
    values = results[variable].squeeze().transpose(up, across).values
    largest = np.max(abs(values), where=np.isfinite(values), initial=0)
    signed = (values < -1e-9 * largest).any() and (values > 1e-9 * largest).any()
    scale: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest} if signed else {}

    ax = axes_or_new(ax)
    edges = [cell_edges(results[name].values) for name in (across, up)]
    mesh = ax.pcolormesh(*edges, values, rasterized=True, **scale)
    ax.figure.colorbar(mesh, ax=ax, label=axis_label(variable))
    ax.set(xlabel=axis_label(across), ylabel=axis_label(up))
    ax.set(xscale=scale_of(results[across].values), yscale=scale_of(results[up].values))
    name_ticks(ax.xaxis, results, across)
    name_ticks(ax.yaxis, results, up)
    set_title(ax, title_of(results, variable, with_cluster="n" in results[variable].coords))
    return ax


def plot_convergence(
    results: "Extrapolation | xr.Dataset", *, variable: str = "flux", ax: Axes | None = None
) -> Axes:
    """Draw the flux at one point against the cluster size n.

    A horizontal band shows a reference value with its error: the limit n → ∞ for an extrapolation,
    and for a sweep the simulation, if there was one.

    Args:
        results: the result of `extrapolate`, or of a `sweep` over several n, for one point.
        variable: for a sweep, the name of the quantity to draw.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if the results have several points, or a sweep has just one cluster.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import TASEP, sweep
        >>> ax = plot_convergence(sweep(TASEP(q=1, alpha=0.8), [1, 2, 3], size=5))
        >>> ax.get_xlabel(), ax.lines[0].get_xdata().tolist()
        ('cluster size n', [1, 2, 3])
        >>> plt.close(ax.figure)
    """
    band: tuple[str, Any, Any] | None = None
    if isinstance(results, xr.Dataset):
        if _axes(results, variable) != ["n"]:
            raise InputError("convergence needs several n at one point: select the point with sel")
        results = results.squeeze()
        sizes, fluxes = results["n"].values, results[variable].values
        title = title_of(results, variable)
        if (name := f"simulated_{variable}") in results:
            band = ("simulation", results[name], results[f"{name}_error"])
    elif variable != "flux":
        raise InputError(f"only the flux is extrapolated, not {variable!r}")
    elif not hasattr(results, "fluxes"):
        raise InputError(f"expected the result of extrapolate or sweep, got {results!r:.60}")
    elif np.size(results.fluxes) != len(results.sizes):
        raise InputError("convergence is drawn for one point: extrapolate a single density")
    else:
        sizes, fluxes, title = np.array(results.sizes), np.ravel(results.fluxes), None
        sizes = sizes if sizes.ndim == 1 else np.array([f"{a}×{b}" for a, b in sizes])
        band = ("n → ∞", results.flux.value, results.flux.error)

    ax = axes_or_new(ax)
    if sizes.dtype.kind == "i":
        sizes, fluxes = np.sort(sizes), fluxes[np.argsort(sizes)]
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    (line,) = ax.plot(sizes, fluxes, "o-", markersize=4)
    entries: dict[str, Any] = {"n-cluster theory": line}
    if band:
        value, error = (np.asarray(part).item() for part in band[1:])
        ax.axhspan(value - error, value + error, color="0.5", alpha=0.3, linewidth=0)
        entries[band[0]] = ax.axhline(value, color="black", linewidth=0.8, linestyle="--")
    ax.set(xlabel=axis_label("n"), ylabel=axis_label(variable))
    set_title(ax, title or ax.get_title())
    ax.ticklabel_format(axis="y", useOffset=False)
    extend_legend(ax, entries)
    return ax


def _draw_curves(results: xr.Dataset, x: str, variable: str, ax: Axes | None) -> Axes:
    """Draw the variable against ``x``, for each cluster and each combination of the other axes."""
    others = [name for name in _axes(results, variable) if name not in (x, "n")]
    count = int(np.prod([results.sizes[name] for name in others]))
    if count > MAX_CURVES:
        raise TooLargeError(
            f"{' and '.join(others)} would make {count} curves, and the limit is {MAX_CURVES}: "
            "select fewer values, or draw a heat map"
        )
    results = finite_along(results, x)
    clusters: Any = (
        np.atleast_1d(results["n"]) if variable in results and "n" in results.coords else []
    )
    # Colour tells the parameters apart, or the clusters where no other parameter varies.
    palette = colours(count if others else len(clusters))
    dashes = [_DASHES[k % len(_DASHES)] for k in reversed(range(len(clusters)))]
    simulated = f"simulated_{variable}" in results

    ax = axes_or_new(ax)
    entries: dict[str, Any] = {}
    for index, place in enumerate(np.ndindex(*(results.sizes[name] for name in others))):
        curve = results.isel(dict(zip(others, place, strict=True)))
        colour = palette[index] if others else "black"
        marker = _MARKERS[index % len(_MARKERS)]
        for k, n in enumerate(clusters):
            values = curve[variable].isel(n=k, missing_dims="ignore").values.ravel()
            style = {"color": colour if others else palette[k], "linestyle": dashes[k]}
            style |= {"marker": "."} if gene_names(results, x) else {}
            ax.plot(curve[x].values, values, linewidth=1.4, **style)
            key = style | {"color": "0.3"} if others else style
            entries.setdefault(f"n = {number(n)}", Line2D([], [], **key))
        if simulated:
            _draw_points(ax, curve, x, f"simulated_{variable}", colour, marker)
        if others:
            line = "-" if len(clusters) else ""
            key = _point_style(colour, marker if simulated else "") | {"linestyle": line}
            entries[point_label(curve, others)] = Line2D([], [], **key)
    entries = dict(sorted(entries.items(), key=lambda entry: entry[0].startswith("n = ")))
    if simulated:
        entries["simulation"] = Line2D([], [], **_point_style("0.3" if others else "black", "o"))
    extend_legend(ax, entries)
    ax.set(xlabel=axis_label(x), ylabel=axis_label(variable))
    set_title(ax, title_of(results, variable))
    name_ticks(ax.xaxis, results, x)
    if scale_of(results[x].values) == "log":
        ax.set_xscale("log")
    return ax


def _draw_points(ax: Axes, curve: xr.Dataset, x: str, name: str, colour: Any, marker: str) -> None:
    # A finite lattice holds a whole number of particles: a point goes where it was measured.
    at = curve["simulated_density" if x == "density" and "simulated_density" in curve else x]
    value, error = curve[name], curve[f"{name}_error"]
    flat: list[Any] = [part.values.ravel() for part in (at, value, error)]
    ax.errorbar(*flat, elinewidth=0.8, zorder=3, **_point_style(colour, marker))


def _point_style(colour: Any, marker: str) -> dict[str, Any]:
    return {"color": colour, "marker": marker, "markersize": 4, "mfc": "none", "linestyle": ""}


def _axes(results: xr.Dataset, variable: str) -> list[str]:
    """The axes along which the variable has several values."""
    if not isinstance(results, xr.Dataset):
        raise InputError(f"expected the Dataset that sweep returns, got {results!r:.60}")
    for name in (variable, f"simulated_{variable}"):
        if name in results.data_vars and results[name].dtype.kind == "f":
            return [str(axis) for axis, length in results[name].sizes.items() if length > 1]
    numeric = (str(name) for name, values in results.items() if values.dtype.kind == "f")
    raise unknown_name("variable", variable, numeric)


def _axis(results: xr.Dataset, name: str, axes: list[str]) -> str:
    """The axis that a user means, by its label or by the name of its parameter."""
    for label in (name, label_of(name)):
        if label in axes and label != "n":
            return label
    raise unknown_name("axis", name, [axis for axis in axes if axis != "n"])


def _longest(results: xr.Dataset, axes: list[str]) -> str:
    """The axis of a parameter or density that has the most values; in a tie, the last."""
    candidates = [name for name in reversed(axes) if name not in ("n", *inner_axes(results))]
    if not candidates:
        raise InputError("a curve needs several values of the density or of a parameter")
    return max(candidates, key=results.sizes.__getitem__)


def finite_along(results: xr.Dataset, axis: str) -> xr.Dataset:
    """The results sorted along an axis, without its infinite values, which cannot be drawn."""
    finite = np.isfinite(results[axis].values)
    if not finite.all():
        warn(f"the plot leaves out infinite {axis}")
    return results.isel({axis: finite}).sortby(axis)


def cell_edges(centres: np.ndarray) -> np.ndarray:
    """The edges of a heat map's cells: halfway between the centres, on the scale of their axis."""
    if scale_of(centres) == "log":
        return np.exp(cell_edges(np.log(centres) - np.log(centres[0])) + np.log(centres[0]))
    middles = [(a + b) / 2 for a, b in itertools.pairwise(centres)] or [centres[0] + 0.5]
    return np.array([2 * centres[0] - middles[0], *middles, 2 * centres[-1] - middles[-1]])


def title_of(results: xr.Dataset, variable: str, with_cluster: bool = False) -> str:
    """A title with the model's name and the values that are held fixed."""
    hidden = {*inner_axes(results)} - {*inner_axis(variable)} | (set() if with_cluster else {"n"})
    fixed = [str(k) for k, values in results.coords.items() if values.size == 1 and k not in hidden]
    model = results.attrs.get("model_name", "")
    shown = [label for label in fixed if belongs_in_title(label, model)]
    return ": ".join(filter(None, [plain(model), point_label(results, shown)]))
