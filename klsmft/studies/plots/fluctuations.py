"""Plots of how a current fluctuates, and of how it answers at each frequency."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from klsmft.errors import InputError
from klsmft.models.values import as_values
from klsmft.studies.plots.drawing import (
    MAX_CURVES,
    axes_or_new,
    extend_legend,
    plain,
    scale_of,
    set_title,
)

if TYPE_CHECKING:
    from klsmft.exact.state import ExactState

_TILTS = 61


def plot_rate_function(state: "ExactState", of: str = "flux", *, ax: Axes | None = None) -> Axes:
    """The rate function I(j) of an exact lattice, beside the parabola of a Gaussian current."""
    from scipy.interpolate import CubicSpline

    if not hasattr(state, "rate_function"):
        raise InputError(f"expected the result of solve_exact, got {state!r:.60}")
    if (count := np.size(state.flux)) > 1:
        raise InputError(f"this has {count} points: solve the one to be drawn by itself")
    mean, variance = state.cumulants(2, of).ravel()
    if not variance > 0:
        raise InputError(
            "this current does not fluctuate in the long run: there is nothing to draw"
        )
    # As far as a Gaussian current would vanish, and then some; or until one move gains e².
    jumps = next(state._with_jumps(of))[1]
    unit = 1 / abs(jumps.count).max()
    s = np.linspace(-1, 1, _TILTS) * min(max(1.5 * abs(mean) / variance, 2 * unit), 20 * unit)
    curve = CubicSpline(s, state.cumulant_function(s, of).ravel())
    current = curve(s := np.linspace(s[0], s[-1], 10 * _TILTS), 1)
    rate, ax = s * current - curve(s), axes_or_new(ax)
    shown = rate <= 1.5 * min(rate[0], rate[-1])
    name = "the flux" if of == "flux" else f"the frequency of {plain(of)}"
    (line,) = ax.plot(current[shown], rate[shown], label=f"exact, size {state.size}")
    gaussian = (current[shown] - mean) ** 2 / (2 * variance)
    style: dict[str, Any] = {"color": line.get_color(), "linestyle": "--", "linewidth": 1}
    extend_legend(ax, {"Gaussian": ax.plot(current[shown], gaussian, **style)[0]})
    ax.set(xlabel=f"j, the mean of {name} over a long time", ylabel="rate function I(j)")
    set_title(ax, plain(repr(state.model)))
    return ax


def plot_response(omega: Any, response: Any, *, label: Any = None, ax: Axes | None = None) -> Axes:
    """A result of `frequency_response`: its real part as a line, and its imaginary part dashed.

    Draw several on one ``ax`` to compare them. With several points, ``label`` may name each.
    """
    omega, response = np.asarray(as_values("omega", omega)), np.asarray(response)
    if omega.ndim != 1 or response.shape[-1:] != omega.shape or response.dtype.kind not in "cf":
        raise InputError(
            "give the list of frequencies, and then the response with those along its last axis"
        )
    if len(curves := response.reshape(-1, len(omega))) > MAX_CURVES:
        raise InputError(f"this would make {len(curves)} curves, and the limit is {MAX_CURVES}")
    if np.size(label) not in (1, len(curves)):
        raise InputError(f"there are {len(curves)} curves, but {np.size(label)} labels")
    order = np.argsort(omega)
    order = order[np.isfinite(omega[order])]
    scale = "log" if "log" in (scale_of(omega[order]), scale_of(omega[order][1:])) else "linear"
    order, ax = order[omega[order] > 0] if scale == "log" else order, axes_or_new(ax)
    for curve, name in zip(curves, np.broadcast_to(label, len(curves)), strict=True):
        named = None if name is None else plain(str(name))
        (line,) = ax.plot(omega[order], curve.real[order], label=named)
        ax.plot(omega[order], curve.imag[order], "--", color=line.get_color())
    keys: dict[str, Any] = {"real part": "-", "imaginary part": "--"}
    extend_legend(ax, {k: Line2D([], [], color="0.3", linestyle=x) for k, x in keys.items()})
    ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    ax.set(xlabel="angular frequency ω", ylabel="response χ(ω)", xscale=scale)
    return ax
