"""Plots of how a current fluctuates, and of its linear response at each frequency."""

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
"""The number of values of s at which the cumulant function is calculated."""


def plot_rate_function(state: "ExactState", of: str = "flux", *, ax: Axes | None = None) -> Axes:
    """Draw the large-deviation rate function I(j) of the current on an exact lattice.

    The mean j of the current over a long time t has the probability P(j) ~ exp(-t I(j)). A dashed
    parabola shows the Gaussian with the same mean and variance.

    Args:
        state: the result of `solve_exact` for one point.
        of: ``"flux"``, or a rule by its name or its text, to count how often that fires.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if the state has several points, or its current does not fluctuate.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import TASEP, solve_exact
        >>> ax = plot_rate_function(solve_exact(TASEP(q=1), 4, density=0.5))
        >>> j, rate = ax.lines[0].get_data()
        >>> print(f"{j[rate.argmin()]:.2f}")  # the likeliest current is the flux
        0.33
        >>> plt.close(ax.figure)
    """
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
    # A Gaussian current vanishes at s = -mean / variance. The range of s is 1.5 times that, but
    # such that the weight exp(s × count) of the largest move reaches between e² and e²⁰.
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
    """Draw a response χ(ω): its real part as a solid line, and its imaginary part dashed.

    Draw several on one ``ax`` to compare them. An infinite frequency is left out. Frequencies in
    equal ratios get a logarithmic axis, which leaves out ω = 0 too.

    Args:
        omega: the list of angular frequencies.
        response: the result of `frequency_response`, ``[..., omega]``, for at most 30 points.
        label: a name for the legend, or a list with one for each point.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import TASEP, frequency_response
        >>> omega = [0.01, 0.1, 1, 10]
        >>> chi = frequency_response(TASEP(q=1, alpha=0.2), 1, "alpha", omega, size=5)
        >>> ax = plot_response(omega, chi)
        >>> ax.get_xlabel(), ax.get_xscale()
        ('angular frequency ω', 'log')
        >>> plt.close(ax.figure)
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
