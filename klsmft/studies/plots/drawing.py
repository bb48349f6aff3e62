"""What all plots share: axes, labels, colours and a legend that grows from call to call."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from klsmft.files import PathLike, write_bytes

MAX_CURVES = 30

_LABELS = {
    "density": "density c",
    "flux": "flux F",
    "n": "cluster size n",
    "gap": "empty sites ahead of a particle",
    "gap_distribution": "probability",
    "headway": "time headway",
    "headway_distribution": "probability density",
    "headway_survival": "share of longer headways",
    "wavenumber": "wavenumber k",
    "growth_rate": "growth rate Re λ",
    "frequency": "frequency −Im λ",
    "diffusion_coefficient": "diffusion coefficient D",
    "current_variance": "variance of the current",
    "omega": "angular frequency ω",
    "response_real": "response, Re χ",
    "response_imag": "response, Im χ",
}


def axes_or_new(ax: Axes | None) -> Axes:
    """The given axes, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def save_figure(figure: Figure, path: PathLike, dpi: float) -> None:
    """Write a figure in the format of the path's suffix.

    It is drawn in memory first, since Matplotlib turns a PDF's failed write into another error.
    """
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=dpi)
    write_bytes(path, picture.getvalue())


def plain(text: str) -> str:
    """Text that Matplotlib shows as it is, and does not read as mathematics."""
    return text.replace("$", r"\$")


def set_title(ax: Axes, text: str, **style: Any) -> None:
    """A title that breaks into lines where it would run off the figure."""
    ax.set_title(text, wrap=True, **style)


def axis_label(name: str) -> str:
    """How an axis shows a coordinate or a variable of a sweep."""
    if name.startswith("dflux_d"):
        return "∂F/∂" + plain(name.removeprefix("dflux_d"))
    return _LABELS.get(name, plain(name.replace("_", " ")))


def settings(values: Mapping[str, Any]) -> str:
    """Values for a title or a legend.

    >>> settings({"J": -1.0, "E": float("inf"), "density": 0.5})
    'J = −1, E = ∞, density = 0.5'
    """
    return ", ".join(f"{plain(name)} = {number(value)}" for name, value in values.items())


def number(value: Any) -> str:
    """A number or a cluster's name for a label, with the proper signs for −, ∞ and ×."""
    if np.asarray(value).dtype.kind not in "iuf":
        return re.sub(r"^(\d+)x(\d+)$", r"\1×\2", plain(str(value)))
    return f"{float(value):g}".replace("inf", "∞").replace("-", "−")


def colours(count: int) -> list[Any]:
    """The style's own colours, or a colour map where there are too few of those."""
    cycle = mpl.rcParams["axes.prop_cycle"].by_key().get("color", [])
    if count <= len(cycle):
        return cycle[:count]
    return list(mpl.colormaps["viridis"](np.linspace(0, 0.9, count)))


def extend_legend(ax: Axes, entries: Mapping[str, Artist]) -> None:
    """Add to the legend, so that results drawn one after another share it."""
    known: dict[str, Any] = {}
    if legend := ax.get_legend():
        labels = (text.get_text() for text in legend.get_texts())
        known = dict(zip(labels, legend.legend_handles, strict=True))
    handles, names = ax.get_legend_handles_labels()
    known = {**known, **dict(zip(names, handles, strict=True)), **entries}
    if known:
        columns = 1 + (len(known) - 1) // 10
        ax.legend(known.values(), known.keys(), fontsize="small", ncols=columns, framealpha=0.7)


def scale_of(values: np.ndarray) -> str:
    """The scale of an axis: "log" for rising values in equal ratios over a factor of 20 or more."""
    if len(values) < 4 or values[0] <= 0 or values[-1] < 20 * values[0]:
        return "linear"
    steps = np.diff(np.log(values))
    return "log" if np.allclose(steps, steps[0], rtol=1e-3) else "linear"
