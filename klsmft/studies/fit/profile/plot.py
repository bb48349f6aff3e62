"""Pictures of a fit to a profile."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from klsmft.estimate import Estimate
from klsmft.studies.fit.profile.problem import MeasuredChain
from klsmft.studies.fit.profile.unknowns import Key
from klsmft.studies.plots.drawing import axes_or_new, plain

_POINTS: dict[str, Any] = {"fmt": "o", "markersize": 2.5, "elinewidth": 0.6}


def draw_profile(chain: MeasuredChain, fitted: np.ndarray, ax: Axes | None) -> Axes:
    """The measured densities as points, and the fitted profile as a line."""
    ax, data, sites = axes_or_new(ax), chain.data, np.arange(len(fitted))
    if data.seen.any():
        bars = data.error if data.has_errors else None
        ax.errorbar(sites, data.density, bars, color="black", label="measured", **_POINTS)
        _mark(ax, np.isnan(data.density), "masked")
        if data.conflicts.any():
            left_out = sites[data.conflicts], data.density[data.conflicts]
            ax.plot(*left_out, "x", color="C0", label="not explained", zorder=4)
    else:
        ax.axhline(data.mean or 0, color="black", linewidth=1, label="measured mean")
    ax.plot(sites, fitted, color="C3", linewidth=1, label=f"fit, n = {chain.tables.n}", zorder=3)
    ax.set_ylim(bottom=min(0, np.nanmin(np.append(data.density, 0))))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="site", ylabel="density")
    ax.legend(fontsize="small", ncols=4)
    return ax


def draw_values(keys: list[Key], found: Estimate, ax: Axes | None) -> Axes:
    """One parameter: along the sites, or by its labels."""
    ax, places, known = axes_or_new(ax), np.arange(len(keys)), ~np.isnan(found.value)
    ax.errorbar(places[known], found.value[known], found.error[known], color="C0", **_POINTS)
    if _mark(ax, ~known, "not determined"):
        ax.legend(fontsize="small")
    if known.any() and 0 < 10 * found.value[known].min() < found.value[known].max():
        ax.set_yscale("log")
        ax.yaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    if keys[0].site is None:
        names = (" ".join(str(part) for part in key[1:] if part is not None) for key in keys)
        ax.set_xticks(places, list(map(plain, names)), rotation=90, fontsize="x-small")
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set_xlabel("site")
    ax.set_ylabel(plain(keys[0].name))
    return ax


def _mark(ax: Axes, chosen: np.ndarray, label: str) -> bool:
    """Draw a grey band at each chosen place, and return whether there is any."""
    if chosen.any():
        edges, whole = np.arange(len(chosen) + 1) - 0.5, ax.get_xaxis_transform()
        ax.stairs(
            chosen * 1.0, edges, fill=True, color="0.85", transform=whole, label=label, zorder=0
        )
    return bool(chosen.any())
