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
    """Draw the density along a chain, with a curve for each lane.

    A result of `solve` or `solve_exact` is a line, and one of `simulate` is points with error bars.
    Draw several on one ``ax`` to compare them.

    Args:
        state: the result for one point of an open or uneven chain, or of lanes.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if the result has no profile, has several points or times, or is a network's,
            for which there is `plot_network`.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import TASEP, solve
        >>> ax = plot_profile(solve(TASEP(q=1, alpha=0.2), 1, size=10))
        >>> ax.get_ylabel(), ax.lines[0].get_ydata()[:3].round(2)
        ('density', array([0.2, 0.2, 0.2]))
        >>> plt.close(ax.figure)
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
    """Draw which sites of a chain control a result R: ∂ ln R / ∂ ln(the rates at each site).

    The shares of the two ends stand beside the sites, and the legend gives the totals. A network is
    drawn by `plot_network`.

    Args:
        gradient: the result of `flux_gradient` or `sensitivity` for one point of a chain, lanes or
            a network.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if the result has no control by site, or has several points.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import TASEP, flux_gradient
        >>> ax = plot_control(flux_gradient(TASEP(q=1, alpha=0.2), 1, size=10))
        >>> [text.get_text() for text in ax.get_legend().get_texts()][:2]
        ['the sites: 25.0%', 'the left end: 75.0%']
        >>> plt.close(ax.figure)
    """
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
    """Draw the phases of an open chain, against the densities of its two reservoirs.

    Each phase has a colour, the contours show the flux, and hatching marks where two coexist.

    Args:
        diagram: the result of `phase_diagram`, with several densities on each side.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import TASEP, phase_diagram
        >>> ax = plot_phases(phase_diagram(TASEP(q=1), 1, left=[0.1, 0.8], right=[0.3, 0.7]))
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['high density', 'low density', 'maximal current']
        >>> plt.close(ax.figure)
    """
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
    """The profile of a single point as ``[lane, site]``, with one lane for a plain chain."""
    if np.size(values) != np.prod(np.shape(values)[-2 if lanes else -1 :]):
        raise InputError(
            "this result has several points or times: calculate the one to be drawn by itself"
        )
    return np.reshape(values, (-1, lanes or 1)).T


def _next_dashes(ax: Axes) -> str:
    """A line style that the axes lack so far: it tells results apart where colour means lane."""
    used = {line.get_linestyle() for line in ax.lines}
    return next((style for style in ("-", "--", ":") if style not in used), "-.")
