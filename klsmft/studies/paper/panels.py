"""Drawing a figure with the plot helpers, and marking the simulations that had not settled."""

import matplotlib.figure
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from klsmft.studies.paper.evidence import infinite_cluster
from klsmft.studies.paper.figures import Figure, Panel, Sweeps
from klsmft.studies.paper.protocol import Protocol
from klsmft.studies.paper.settling import settled
from klsmft.studies.paper.sweeps import DAWDLING, T_C
from klsmft.studies.plots.drawing import colours, extend_legend, settings
from klsmft.studies.plots.sweeps import plot_convergence, plot_flux, plot_gaps, plot_headways

_UNSETTLED = "not settled"
_DISTRIBUTIONS = {"gap": plot_gaps, "headway": plot_headways}

Layers = dict[str, xr.Dataset]


def draw(figure: Figure, sweeps: Sweeps, protocol: Protocol) -> matplotlib.figure.Figure:
    """Theory as lines, simulation as points, and the protocol underneath."""
    columns = min(len(figure.panels), 2)
    rows = len(figure.panels) // columns
    size = (11 if columns == 2 else 8, 1 + 3.7 * rows)
    drawing = matplotlib.figure.Figure(figsize=size, layout="constrained")
    axes = drawing.subplots(rows, columns, squeeze=False).ravel()
    for ax, letter, panel in zip(axes, figure.letters, figure.panels, strict=True):
        layers = panel.data(sweeps)
        if figure.dim == 2:
            layers = {role: _in_units_of_t_c(layer) for role, layer in layers.items()}
        _draw_panel(ax, panel, layers)
        fixed = {str(k): v.item() for k, v in layers["simulation"].coords.items() if not v.ndim}
        ax.set_title(f"({letter})  " * bool(letter) + settings(fixed), fontsize="medium")
    drawing.suptitle(f"{figure.title}. {figure.caption}", fontsize="medium", fontweight="bold")
    drawing.supxlabel(f"Simulated with {protocol.describe(figure.dim)}", fontsize="small")
    return drawing


def _draw_panel(ax: Axes, panel: Panel, layers: Layers) -> None:
    if panel.x == "n":
        _convergence(ax, layers["theory"], layers["simulation"])
        return
    if "traffic" in layers:
        _traffic(ax, layers)
    elif "pair" in layers:
        _dip(ax, layers)
    elif panel.x in _DISTRIBUTIONS:
        for layer in layers.values():
            _DISTRIBUTIONS[panel.x](layer, ax=ax)
    else:
        for layer in layers.values():
            plot_flux(layer, panel.x, ax=ax)
        # From 0, with room for the legend above the curves.
        top = ax.get_ylim()[1]
        ax.set_ylim(-0.03 * top, 1.2 * top)
    _mark_unsettled(ax, layers["simulation"], panel.x)
    legend = ax.get_legend()
    assert legend is not None
    if panel.x not in _DISTRIBUTIONS:
        labels = [text.get_text() for text in legend.get_texts()]
        handles: list = legend.legend_handles
        ax.legend(handles, labels, loc="upper center", ncols=4, fontsize="small", columnspacing=1)


def _mark_unsettled(ax: Axes, simulation: xr.Dataset, x: str) -> None:
    values = simulation[f"simulated_{x}_distribution" if x in _DISTRIBUTIONS else "simulated_flux"]
    at, values, doubtful = xr.broadcast(simulation[x], values, ~settled(simulation))
    if doubtful.any():
        points = at.values[doubtful.values], values.values[doubtful.values]
        (crosses,) = ax.plot(*points, "x", color="black", markersize=7, mew=0.7, zorder=4)
        extend_legend(ax, {_UNSETTLED: crosses})


def _convergence(ax: Axes, theory: xr.Dataset, simulation: xr.Dataset) -> None:
    plot_convergence(infinite_cluster(theory), ax=ax)
    value, error = simulation.simulated_flux.item(), simulation.simulated_flux_error.item()
    colour, doubt = ("C2", "") if settled(simulation) else ("C3", f", {_UNSETTLED}")
    name = f"simulation of {simulation.attrs['size']:,} sites{doubt}"
    ax.axhspan(value - error, value + error, color=colour, alpha=0.25, linewidth=0)
    extend_legend(ax, {name: ax.axhline(value, color=colour, linewidth=1)})


def _dip(ax: Axes, layers: Layers) -> None:
    theories = [layers["pair"].sel(n=["2"]), layers["theory"]]
    plot_flux(xr.concat([each[["flux"]] for each in theories], "n"), "density", ax=ax)
    plot_flux(layers["simulation"], "density", ax=ax)
    ax.set_ylim(top=1.2 * ax.get_ylim()[1])


def _traffic(ax: Axes, layers: Layers) -> None:
    """Figure 10. The paper draws the theory of the gas as points here, so that gets plus signs."""
    plot_gaps(layers["traffic"], ax=ax)
    plot_gaps(layers["simulation"].rename(T="p").assign_coords(p=DAWDLING), ax=ax)
    theory = layers["theory"].gap_distribution.transpose("T", "gap")
    for colour, curve in zip(colours(len(theory)), theory, strict=True):
        ax.plot(curve["gap"], curve, "+", color=colour, markersize=12, mew=0.7)
    legend = ax.get_legend()
    assert legend is not None
    names = {"n = 2": "Nagel-Schreckenberg, n = 2", "simulation": "KLS, simulation"}
    for text in legend.get_texts():
        text.set_text(names.get(text.get_text(), text.get_text()))
    extend_legend(ax, {"KLS, n = 2": ax.plot([], [], "+", color="0.3", markersize=12, mew=0.7)[0]})


def _in_units_of_t_c(layer: xr.Dataset) -> xr.Dataset:
    ratio = layer["T"].copy(data=np.round(layer["T"].values / T_C, 6))
    return layer.assign_coords(T=ratio).rename(T="T/Tc(0)")
