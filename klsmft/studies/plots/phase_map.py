"""The picture of a `phase_map`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from klsmft.errors import InputError
from klsmft.studies.plots.drawing import (
    axes_or_new,
    axis_label,
    colours,
    plain,
    scale_of,
    set_title,
)
from klsmft.studies.plots.sweeps import cell_edges, finite_along, title_of

_SHADES = {"uniform": "0.93", "separated": "0.55", "no small cell": "0.72", "failed": "black"}


def plot_phase_map(found: Any, *, ax: Axes | None = None) -> Axes:
    """Draw a `phase_map`: a colour for each phase, under contours of the order parameter.

    The last axis of the map runs horizontally. That is the density, if the density varies.

    Args:
        found: the result of `phase_map`, or a selection from it, with exactly two ranges.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import KLS, phase_map
        >>> found = phase_map(KLS(E=0, dim=2), 2, 0.5, parameters={"J": [-1, 1], "T": [2, 6]})
        >>> ax = plot_phase_map(found)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['ordered, k = (π, π)', 'separated', 'uniform']
        >>> plt.close(ax.figure)
    """
    if not hasattr(found, "order_parameter") or not hasattr(found, "phase"):
        raise InputError(f"expected the result of phase_map, got {found!r:.60}")
    if len(axes := found.phase.squeeze().dims) != 2:
        raise InputError(f"a picture needs exactly two ranges, and this map has {len(axes)}")
    up, across = axes
    found, ax = finite_along(finite_along(found.squeeze(), across), up), axes_or_new(ax)
    x, y, phases = found[across].values, found[up].values, found.phase.values
    names = np.unique(phases[phases != "overfull"]).tolist()
    others = [name for name in names if name not in _SHADES]
    shades = _SHADES | dict(zip(others, colours(len(others)), strict=True))
    codes = np.ma.masked_where(phases == "overfull", np.searchsorted(names, phases))
    palette = ListedColormap([shades[name] for name in names])
    style: dict[str, Any] = {"vmin": -0.5, "vmax": len(names) - 0.5, "rasterized": True}
    ax.pcolormesh(cell_edges(x), cell_edges(y), codes, cmap=palette, **style)
    order = np.ma.masked_where(~np.char.startswith(phases, "ordered"), found.order_parameter.values)
    if order.count() > 3:
        ax.clabel(ax.contour(x, y, order, 4, colors="white", linewidths=0.6), fontsize="x-small")
    keys = [Patch(facecolor=shades[name], edgecolor="0.4", label=plain(name)) for name in names]
    ax.legend(handles=keys, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(xlabel=axis_label(across), ylabel=axis_label(up), xscale=scale_of(x), yscale=scale_of(y))
    set_title(ax, f"{title_of(found, 'phase')}, n = {plain(str(found.attrs.get('n', '')))}")
    return ax
