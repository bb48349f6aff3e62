"""Labels for a sweep over several `PerSite`, such as genes, or over several schedules.

Their axis only numbers them, and "q = 0" would read as a rate, so plots show their names.
"""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from matplotlib.axis import Axis, XAxis

from klsmft.studies.plots.drawing import MAX_CURVES, plain, settings
from klsmft.studies.sweep.results import parameter_of


def gene_names(results: xr.Dataset, axis: str) -> list[str]:
    """The names along this axis; none if its values are plain numbers."""
    names = results.get(f"{parameter_of(axis)}_name")
    if names is None or names.dtype.kind not in "UO":
        return []
    return [
        plain(f"no. {name}" if str(name).isdigit() else str(name)) for name in names.values.flat
    ]


def point_label(point: xr.Dataset, axes: Iterable[str]) -> str:
    """The one value that each of these axes has, as in "alpha = 0.1, q: lacZ"."""
    return ", ".join(
        f"{plain(axis)}: {names[0]}"
        if (names := gene_names(point, axis))
        else settings({axis: point[axis].item()})
        for axis in axes
    )


def name_ticks(ruler: Axis, results: xr.Dataset, axis: str) -> None:
    """If the axis is one of genes, mark it with their names, or with as many as fit."""
    if names := gene_names(results, axis):
        step = 1 + (len(names) - 1) // MAX_CURVES
        ruler.set_ticks(np.ravel(results[axis])[::step], names[::step])
        if isinstance(ruler, XAxis) and len(names[::step]) * max(map(len, names)) > 50:
            ruler.set_tick_params(labelrotation=90)
