"""A network, coloured by its density, its flux, or the control of a result."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from klsmft.errors import InputError, unknown_name
from klsmft.lattices.graph import Graph
from klsmft.studies.plots.drawing import axes_or_new, plain

_FEW_NODES, _FEW_EDGES = 40, 300
"""The most nodes that are labelled, and the most edges that get arrows."""
_MAX_KAMADA_KAWAI = 400
"""The most nodes for the Kamada-Kawai layout, which looks best but is slow."""


def plot_network(
    result: Any, colour: Literal["density", "flux"] = "density", *, ax: Axes | None = None
) -> Axes:
    """Draw a network, with its roads coloured by their density or their flux.

    For a `Sensitivity` the colour is each bond's share in the control of the result. The nodes
    stand at their attribute ``pos``, or ``x`` and ``y``, if they all have that. Otherwise they are
    laid out automatically.

    Args:
        result: the result for one point of a network, from `solve`, `solve_exact`, `simulate` or
            `sensitivity`.
        colour: ``"density"`` or ``"flux"``. It has no effect on a sensitivity.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: if the result is not a network's, or has several points or times.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> from klsmft import Lattice, Model, solve
        >>> roads = Lattice.from_graph([("west", "x"), ("ramp", "x"), ("x", "east")], sites=2)
        >>> merge = Model({"|0 -> |1": 0.4, "10 -> 01": 1, "1| -> 0|": 0.9}, lattice=roads)
        >>> ax = plot_network(solve(merge, 1), "flux")
        >>> ax.figure.axes[-1].get_ylabel()  # of the colour bar
        'flux'
        >>> plt.close(ax.figure)
    """
    model = getattr(result, "model", None) or getattr(getattr(result, "_problem", 0), "model", None)
    graph = getattr(getattr(model, "lattice", None), "graph", None)
    if not graph or not (hasattr(result, "flux_profile") or result.control is not None):
        raise InputError(f"expected a result on a network, got {result!r:.60}")
    if colour not in ("density", "flux"):
        raise unknown_name("colour", colour, ["density", "flux"])
    name = f"{colour}_profile" if hasattr(result, "flux_profile") else "control"
    values = np.asarray(getattr(found := getattr(result, name), "value", found))
    if values.size != values.shape[-1]:
        raise InputError("this result has several points or times: calculate one by itself")
    ax, values = axes_or_new(ax), values.ravel()
    if name == "density_profile":
        shown = draw_network(ax, graph, values[graph.bonds], values, cmap="viridis", vmin=0, vmax=1)
    else:
        signed = values.min() < -1e-3 * (most := abs(values).max() or 1)
        style = {"cmap": "coolwarm" if signed else "plasma", "vmin": -most * signed, "vmax": most}
        shown = draw_network(ax, graph, values[:, None], None, **style)
    label = colour if name != "control" else f"∂ ln({plain(result.of)}) / ∂ ln(the bond's rates)"
    ax.figure.colorbar(shown, ax=ax, label=label, shrink=0.8)
    return ax


def draw_network(
    ax: Axes, graph: Graph, of_bonds: Any, of_sites: Any, cmap: Any, vmin: float, vmax: float
) -> LineCollection:
    """Draw the roads and the nodes, and return the coloured lines for a colour bar.

    ``of_bonds`` is ``[bond, 1 or 2]``: a value for each bond, or for each half of it. ``of_sites``
    has a value for each site, of which the nodes come first; with None the nodes are white.
    """
    nodes, count, norm = _places(graph), len(graph.nodes), Normalize(vmin, vmax)
    halves: Any = np.concatenate([np.stack([x[:-1], x[1:]], 1) for x in _roads(graph, nodes)])
    width = float(np.clip(60 / len(graph.edges) ** 0.5, 0.5, 4.5))
    style: dict[str, Any] = {"linewidths": width, "capstyle": "round", "cmap": cmap, "norm": norm}
    pieces = np.repeat(np.broadcast_to(of_bonds, (len(graph.bonds), 2)), _pieces(graph) // 2, 1)
    ax.add_collection(LineCollection(halves, colors="0.6", linewidths=width + 1, capstyle="round"))
    ax.add_collection(lines := LineCollection(halves, array=pieces.ravel(), **style))
    fill: Any = (
        {"c": "white"} if of_sites is None else {"c": of_sites[:count], "cmap": cmap, "norm": norm}
    )
    rim: Any = {"edgecolors": "black", "linewidths": 0.6 * (count <= _FEW_EDGES)}
    ax.scatter(nodes[:, 0], nodes[:, 1], s=(2 * width) ** 2, zorder=3, **fill, **rim)
    if graph.directed and len(graph.edges) <= _FEW_EDGES:
        arrow: Any = {
            "arrowstyle": "-|>",
            "facecolor": "white",
            "edgecolor": "black",
            "linewidth": 0.6,
        }
        arrow["mutation_scale"] = 4 * width
        for road in _roads(graph, nodes):
            ax.annotate("", road[len(road) // 2 + 1], road[len(road) // 2], arrowprops=arrow)
    label: Any = {"size": "small", "bbox": {"color": "white", "alpha": 0.7, "pad": 0.5}}
    for node, place in zip(graph.nodes, nodes, strict=True) if count <= _FEW_NODES else ():
        ax.annotate(plain(f"{node}"[:30]), place, (6, 6), textcoords="offset points", **label)
    ax.margins(0.08)
    ax.set_aspect("equal", "datalim")
    ax.set_axis_off()
    return lines


def _pieces(graph: Graph) -> int:
    """The number of straight pieces in each bond: more if bonds are few, to keep curves smooth."""
    return 12 if len(graph.bonds) <= 2000 else 2


def _places(graph: Graph) -> np.ndarray:
    """The positions ``[node, 2]``: from the nodes' attributes, or else from an automatic layout."""
    given = [x.get("pos", (x.get("x"), x.get("y"))) for x in graph.node_attributes]
    try:
        if np.isfinite(places := np.array(given, float)[:, [0, 1]]).all():
            return places
    except (TypeError, ValueError, IndexError):
        pass
    import networkx as nx

    simple = nx.empty_graph(len(graph.nodes))
    simple.add_weighted_edges_from(
        zip(*graph.joins.T.tolist(), np.sqrt(graph.inner + 1), strict=True)
    )
    if len(simple) > _MAX_KAMADA_KAWAI or graph.pieces > 1:
        found = (
            nx.spectral_layout(simple, None)
            if graph.pieces == 1
            else nx.spring_layout(simple, weight=None, seed=0)
        )
    else:
        found = nx.kamada_kawai_layout(simple)
    return np.array([found[k] for k in range(len(simple))], float)


def _roads(graph: Graph, nodes: np.ndarray) -> list[np.ndarray]:
    """Points along each edge. Edges between the same nodes bend apart, and loops are circles."""
    alike: dict[tuple[int, ...], list[int]] = {}
    for edge, ends in enumerate(graph.joins.tolist()):
        alike.setdefault(tuple(sorted(ends)), []).append(edge)
    places, found = nodes @ [1, 1j], [np.zeros(0)] * len(graph.edges)
    size = np.ptp(nodes, axis=0).max() or 1
    for (a, b), edges in alike.items():
        for k, edge in enumerate(edges):
            t = np.linspace(0, 1, _pieces(graph) * (graph.inner[edge] + 1) + 1)
            if a == b:
                outwards = np.exp(
                    1j * np.angle(places[a] - places.mean()) + 2j * np.pi * k / len(edges)
                )
                points = places[a] + 0.25 * size * outwards * (1 - np.exp(2j * np.pi * t))
            else:
                bend = (
                    (2 * k + 1 - len(edges))
                    / len(edges)
                    * (1.6 if graph.inner[edges].any() else 0.6)
                )
                points = places[a] + (places[b] - places[a]) * (t + 1j * bend * t * (1 - t))
            points = points if graph.joins[edge, 0] == a else points[::-1]
            found[edge] = np.stack([points.real, points.imag], -1)
    return found
