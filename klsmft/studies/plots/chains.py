"""Plots of a chain: its profile, what controls its flux, and its phases."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from klsmft.errors import InputError
from klsmft.estimate import Estimate
from klsmft.studies.plots.drawing import axes_or_new, colours, extend_legend, plain, set_title


def plot_profile(state: Any, *, ax: Axes | None = None) -> Axes:
    """The density along a chain: a line from `solve` or `solve_exact`, and points from `simulate`.

    Draw several on one ``ax`` to compare them.
    """
    if not hasattr(state, "density_profile"):
        raise InputError(f"expected the profile of a chain, got {state!r:.60}")
    profile, ax = state.density_profile, axes_or_new(ax)
    values = _along_sites(getattr(profile, "value", profile))
    sites = np.arange(len(values))
    if isinstance(profile, Estimate):
        style: dict[str, Any] = {
            "fmt": "o",
            "color": "black",
            "markersize": 2,
            "elinewidth": 0.6,
            "zorder": 3,
        }
        ax.errorbar(sites, values, np.ravel(profile.error), label="simulation", **style)
    else:
        ax.plot(
            sites, values, linewidth=1.2, label=f"n = {state.n}" if hasattr(state, "n") else "exact"
        )
    ax.update_datalim([(0, 0)])
    ax.autoscale_view()
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="site", ylabel="density")
    extend_legend(ax, {})
    return ax


def plot_control(gradient: Any, *, ax: Axes | None = None) -> Axes:
    """Each site's share in controlling a result, and that of the ends, from `sensitivity`."""
    if getattr(gradient, "control", None) is None:
        raise InputError(
            f"expected the flux_gradient or sensitivity of a chain, got {gradient!r:.60}"
        )
    shares, ends = _along_sites(gradient.control), np.ravel(gradient.end_control)
    ax = axes_or_new(ax)
    ax.stairs(
        shares, np.arange(len(shares) + 1) - 0.5, fill=True, label=f"the sites: {shares.sum():z.1%}"
    )
    for share, place, name, colour in zip(
        ends, (-1, len(shares)), ("left", "right"), colours(3)[1:], strict=True
    ):
        if share:
            ax.plot(
                [place] * 2,
                [0, share],
                "o-",
                markevery=[1],
                color=colour,
                label=f"the {name} end: {share:z.1%}",
            )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    result = "F" if gradient.of == "flux" else f"({plain(gradient.of)})"
    ax.set(xlabel="site", ylabel=f"share of the control, ∂ ln {result} / ∂ ln(rate)")
    extend_legend(ax, {})
    return ax


def plot_phases(diagram: Any, *, ax: Axes | None = None) -> Axes:
    """The result of `phase_diagram`: a colour for each phase, under contours of the flux."""
    if (
        not hasattr(diagram, "phase")
        or min(diagram.sizes.get(side, 0) for side in ("left", "right")) < 2
    ):
        raise InputError("expected a phase_diagram over several densities, both left and right")
    diagram, ax = diagram.sortby(["left", "right"]).transpose("right", "left"), axes_or_new(ax)
    names, codes = np.unique(diagram.phase.values, return_inverse=True)
    shades = colours(len(names))
    style: dict[str, Any] = {
        "cmap": ListedColormap(shades),
        "vmin": -0.5,
        "vmax": len(names) - 0.5,
        "alpha": 0.55,
    }
    ax.pcolormesh(
        diagram.left, diagram.right, codes.reshape(diagram.phase.shape), rasterized=True, **style
    )
    lines = ax.contour(diagram.left, diagram.right, diagram.flux, 5, colors="0.2", linewidths=0.5)
    ax.clabel(lines, fontsize="x-small")
    keys = [
        Patch(color=shade, alpha=0.55, label=name)
        for name, shade in zip(names, shades, strict=True)
    ]
    if (both := diagram.coexisting_density.notnull().values).any():
        ax.contourf(diagram.left, diagram.right, both, [0.5, 1.5], colors="none", hatches=["///"])
        keys.append(Patch(fill=False, hatch="///", label="two coexist"))
    ax.legend(handles=keys, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(
        xlabel="density of the left reservoir",
        ylabel="density of the right reservoir",
        aspect="equal",
    )
    set_title(ax, plain(diagram.attrs.get("model_name", "")))
    return ax


def _along_sites(values: Any) -> np.ndarray:
    if np.size(values) != np.shape(values)[-1]:
        raise InputError(
            "this result has several points or times: calculate the one to be drawn by itself"
        )
    return np.ravel(values)
