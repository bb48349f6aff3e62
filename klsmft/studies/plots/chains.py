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
from klsmft.studies.plots.networks import plot_network


def plot_profile(state: Any, *, ax: Axes | None = None) -> Axes:
    """The density along a chain or each lane: a line from `solve` or `solve_exact`, and points from
    `simulate`. Draw several on one ``ax`` to compare them.
    """
    if not hasattr(state, "density_profile"):
        raise InputError(f"expected the profile of a chain, got {state!r:.60}")
    if state._lattice.graph:
        raise InputError("a network has no single profile: use plot_network")
    profile, ax, lanes = state.density_profile, axes_or_new(ax), state._lattice.lanes
    values, dashes = _along_sites(getattr(profile, "value", profile), lanes), _next_dashes(ax)
    for lane, colour in enumerate(colours(len(values))):
        sites, which = np.arange(len(values[lane])), f", lane {lane}" * (lanes > 1)
        if isinstance(profile, Estimate):
            style: dict[str, Any] = {"fmt": "o", "markersize": 2, "elinewidth": 0.6, "zorder": 3}
            style |= {"color": colour if lanes > 1 else "black", "label": "simulation" + which}
            ax.errorbar(sites, values[lane], _along_sites(profile.error, lanes)[lane], **style)
        else:
            style = {"color": colour, "linestyle": dashes} if lanes > 1 else {}
            method = f"n = {state.n}" if hasattr(state, "n") else "exact"
            ax.plot(sites, values[lane], linewidth=1.2, label=method + which, **style)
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
    if gradient.road_control is not None:
        return plot_network(gradient, ax=ax)
    lanes, ax = gradient.model and gradient.model.lanes, axes_or_new(ax)
    by_lane, ends = _along_sites(gradient.control, lanes or 0), np.ravel(gradient.end_control)
    for lane, shares in enumerate(by_lane):
        label = f"{f'lane {lane}' if lanes else 'the sites'}: {shares.sum():z.1%}"
        ax.stairs(shares, np.arange(len(shares) + 1) - 0.5, fill=len(by_lane) == 1, label=label)
    for share, place, name, colour in zip(
        ends, (-1, len(shares)), ("left", "right"), colours(len(by_lane) + 2)[-2:], strict=True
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


def _along_sites(values: Any, lanes: int) -> np.ndarray:
    """``[lane, site]``."""
    if np.size(values) != np.prod(np.shape(values)[-2 if lanes else -1 :]):
        raise InputError(
            "this result has several points or times: calculate the one to be drawn by itself"
        )
    return np.reshape(values, (-1, lanes or 1)).T


def _next_dashes(ax: Axes) -> str:
    """On lanes the colour tells the lane, so each result has a style of line of its own."""
    used = {line.get_linestyle() for line in ax.lines}
    return next((style for style in ("-", "--", ":") if style not in used), "-.")
