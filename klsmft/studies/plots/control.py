"""The plot of the degrees of rate control."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from klsmft.errors import InputError
from klsmft.estimate import Estimate
from klsmft.results.sensitivity import Sensitivity
from klsmft.studies.plots.drawing import axes_or_new, colours, extend_legend, plain

MAX_RULES_SHOWN = 12
_SIMULATED: dict[str, Any] = {"fmt": "o", "markersize": 4, "capsize": 2, "zorder": 3}


def plot_rate_control(sensitivity: Sensitivity, x: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw each rule's degree of rate control, ∂ ln(result) / ∂ ln(its rate).

    One point gives bars, and a list of points gives a curve for each rule. Only the twelve largest
    are shown. Draw several on one ``ax`` to compare them: a simulation is shown as points with
    error bars.

    Args:
        sensitivity: a `Sensitivity` from the theory, an exact lattice or a simulation.
        x: for a list of points, the value on the horizontal axis at each; for one point, None.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if the points have more than one axis, or ``x`` does not have their shape.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import TASEP, sensitivity
        >>> ax = plot_rate_control(sensitivity(TASEP(q=1, alpha=0.2), 1, size=10))
        >>> [f"{bar.get_width():.2f}" for bar in ax.patches]  # entry, hop and exit
        ['0.75', '0.25', '0.00']
        >>> plt.close(ax.figure)
    """
    if not isinstance(sensitivity, Sensitivity):
        raise InputError(f"expected the result of sensitivity, got {sensitivity!r:.60}")
    shape = np.shape(getattr(sensitivity.value, "value", sensitivity.value))
    if len(shape) > 1 or np.shape(x) != shape:
        raise InputError(
            f"the sensitivity has points of shape {shape}: draw one point without x, or a list of "
            "points with the value of x at each"
        )
    degrees, ax = dict(sensitivity.rate_control), axes_or_new(ax)
    sizes = {k: np.nan_to_num(abs(getattr(v, "value", v))).max() for k, v in degrees.items()}
    largest = sorted(sizes, key=sizes.__getitem__, reverse=True)[:MAX_RULES_SHOWN]
    shown = {plain(rule): degrees[rule] for rule in degrees if rule in largest}
    label = f"degree of rate control, ∂ ln({plain(sensitivity.of)}) / ∂ ln(rate)"
    if len(shown) < len(degrees):
        label += f"\nthe {len(shown)} largest of {len(degrees)}"
    if shape:
        _curves(ax, np.asarray(x), shown)
        ax.set_ylabel(label.replace(", ", ",\n", 1))
    else:
        _bars(ax, shown, sensitivity.method)
        ax.set_xlabel(label)
    extend_legend(ax, {})
    return ax


def _bars(ax: Axes, degrees: dict[str, Any], method: str) -> None:
    """Draw a bar for each rule. Each further set of bars is narrower, and lies on top."""
    rules, parts = list(degrees), list(degrees.values())
    if isinstance(parts[0], Estimate):
        values, errors = np.transpose([(part.value, part.error) for part in parts])
        ax.errorbar(values, rules, xerr=errors, color="black", label=method, **_SIMULATED)
    else:
        ax.barh(rules, np.array(parts), 0.8 * 0.6 ** len(ax.containers), label=method)
    ax.axvline(0, color="0.3", linewidth=0.6)
    ax.use_sticky_edges = False
    ax.yaxis.set_inverted(True)


def _curves(ax: Axes, x: np.ndarray, degrees: dict[str, Any]) -> None:
    """Draw a curve for each rule. A rule that is on these axes already keeps its colour."""
    known = {line.get_label(): line.get_color() for line in ax.lines}
    order = np.argsort(x)
    for (rule, degree), colour in zip(degrees.items(), colours(len(degrees)), strict=True):
        key = f" {rule}"  # a legend leaves out a label that starts with _
        if key not in known:
            ax.plot([], [], color=colour, label=key)
        if isinstance(degree, Estimate):
            ax.errorbar(x, degree.value, degree.error, color=known.get(key, colour), **_SIMULATED)
        else:
            ax.plot(x[order], np.asarray(degree)[order], color=known.get(key, colour))
