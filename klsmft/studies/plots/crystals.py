"""Pictures of a crystal, and the Arrhenius plot."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from klsmft.errors import InputError, TooLargeError, whole_number
from klsmft.estimate import Estimate
from klsmft.lattices.cell import in_brackets
from klsmft.lattices.lattice import Lattice, moved
from klsmft.lattices.named import as_lattice
from klsmft.models.values import as_values
from klsmft.studies.plots.drawing import axes_or_new, colours, extend_legend, plain, set_title
from klsmft.studies.plots.networks import draw_network

MAX_DRAWN = 20_000


def plot_lattice(lattice: Any, cells: int | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the sites and bonds of a few cells, coloured by their kinds, as a check of the cutoff.

    One cell is outlined, and bonds that leave the picture are faint. The legend gives the length of
    each kind of bond. A network is drawn as its nodes and roads.

    Args:
        lattice: a `Lattice`, its name, or a model that has one.
        cells: the number of cells along each vector. By default 4; in 3D 2, or 1 if a cell has 16
            sites or more.
        ax: the Matplotlib axes to draw on; by default those of a new figure. A 3D lattice
            needs ``projection="3d"``, and on other axes is seen along z.

    Returns:
        The axes.

    Raises:
        TooLargeError: if the picture would have more than 20,000 bonds or sites.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> ax = plot_lattice("honeycomb")
        >>> [text.get_text().strip() for text in ax.get_legend().get_texts()]
        ['bond A-B, 1', 'site A', 'site B']
        >>> plt.close(ax.figure)
    """
    lattice = as_lattice(getattr(lattice, "lattice", lattice))
    if graph := lattice.graph:
        draw_network(ax := axes_or_new(ax), graph, 0.4, None, "Greys", 0, 1)
        return ax
    usual = 4 if lattice.dim < 3 else 2 if len(lattice.cell) < 16 else 1
    cells = whole_number("cells", usual if cells is None else cells, 1)
    if cells**lattice.dim * max(len(lattice.bonds), len(lattice.cell)) > MAX_DRAWN:
        raise TooLargeError(f"a picture may have {MAX_DRAWN:,} bonds: ask for fewer cells")
    if ax is None and len(lattice.vectors[0]) == 3:
        import matplotlib.pyplot as plt

        ax = plt.figure(layout="constrained").add_subplot(projection="3d")
    ax = axes_or_new(ax)
    axes = 3 if ax.name == "3d" else 2
    shifts = list(np.ndindex((cells,) * lattice.dim))
    shown = {moved(site, shift) for site in lattice.cell for shift in shifts}
    kinds, bond_kinds = (list(dict.fromkeys(x)) for x in (lattice.kinds, lattice.bond_kinds))
    shades = colours(len(kinds) + len(bond_kinds))

    def draw(segments: Any, **style: Any) -> None:
        ends = np.reshape(segments, (-1, 2, len(lattice.vectors[0])))
        lines = np.pad(ends, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
        ax.plot(*_coordinates(axes, lines.reshape(-1, ends.shape[-1])), **style)

    corners = np.array(list(np.ndindex((2,) * lattice.dim)))
    edges = [(a, b) for a, b in itertools.combinations(corners, 2) if abs(a - b).sum() == 1]
    draw(np.dot(edges, lattice.vectors), color="0.2", linewidth=0.7, linestyle="--")
    for kind, colour in zip(bond_kinds, shades[len(kinds) :], strict=True):
        own = list(itertools.compress(lattice.bonds, (k == kind for k in lattice.bond_kinds)))
        ways = (way for bond in own for way in (bond, bond[::-1]))
        inside, leaving = list[Any](), list[Any]()
        for (a, b), site in itertools.product(ways, shown):
            if by := lattice.shift(a, site):
                ends = lattice.position(site), lattice.position(moved(b, by))
                (inside if moved(b, by) in shown else leaving).append((ends[0], np.mean(ends, 0)))
        length = np.linalg.norm(lattice.vector(*own[0]))
        draw(inside, color=colour, linewidth=1.8, label=f" bond {plain(kind)}, {length:.4g}")
        draw(leaving, color=colour, linewidth=1.2, alpha=0.3)
    for kind, colour in zip(kinds, shades, strict=False):
        sites = [lattice.position(x) for x in shown if lattice.kinds[lattice.place(x)] == kind]
        ax.plot(
            *_coordinates(axes, sites),
            "o",
            color=colour,
            markersize=6,
            label=f" site {plain(kind)}",
        )
    ax.set(aspect="equal", **{f"{axis}label": axis for axis in "xyz"[:axes]})
    if len(kinds) + len(bond_kinds) <= 24:
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(-0.2 if axes == 3 else 1, 1))
    set_title(ax, plain(lattice.name))
    return ax


def draw_configuration(ax: Axes, lattice: Lattice, states: np.ndarray, style: Any) -> None:
    """Each site as a disc, seen along z. In 3D, only the first layer of cells is shown."""
    states = states[:, :, :1] if lattice.dim == 3 else states
    if states.size > 10 * MAX_DRAWN:
        raise TooLargeError(f"a picture may have {10 * MAX_DRAWN:,} sites")
    *cells, k = np.indices(states.shape).reshape(states.ndim, -1)
    places = np.transpose(cells) @ lattice.vectors + np.array(lattice.positions)[k]
    size = min(2e4 / states.size, 80)
    x, y = _coordinates(2, places)
    ax.scatter(x, y, size, states.ravel(), edgecolors="0.7", linewidths=0.3, **style)
    ax.set(aspect="equal", xlabel="x", ylabel="y")


def plot_arrhenius(
    T: Any,
    conductivity: Any,
    direction: Any = None,
    *,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw σT on a logarithmic scale against 1/T, and give the activation energy in the legend.

    The activation energy comes from a straight line fitted to ln(σT) = constant - Eₐ / T. An
    `Estimate` is drawn as points with error bars, and is not fitted.

    Args:
        T: a list of positive temperatures.
        conductivity: for each temperature, the tensor from `conductivity`; or one number, which may
            be an `Estimate` such as a simulation's flux / E.
        direction: for tensors, a Cartesian vector to take σ along. By default each axis that
            conducts is shown.
        label: the name of these curves in the legend.
        ax: the Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import matplotlib.pyplot as plt
        >>> import numpy as np
        >>> T = np.array([0.5, 1.0, 2.0])
        >>> ax = plot_arrhenius(T, np.exp(-0.8 / T) / T)
        >>> ax.get_legend().get_texts()[0].get_text()
        '$E_a$ = 0.8'
        >>> plt.close(ax.figure)
    """
    T, error = np.asarray(as_values("T", T)), None
    if isinstance(conductivity, Estimate):
        conductivity, error = conductivity.value, conductivity.error
    sigma = np.asarray(conductivity, float)
    tensor = sigma.ndim == 3 and sigma.shape[1] == sigma.shape[2]
    if T.ndim != 1 or sigma.shape[: 1 if tensor else None] != T.shape or not (T > 0).all():
        raise InputError(
            "give a list of positive temperatures, with a number or a tensor for each; got the "
            f"shapes {T.shape} and {sigma.shape}"
        )
    curves = _components(sigma, direction) if tensor else {"": sigma}
    ax, order = axes_or_new(ax), np.argsort(-T)
    for name, values in curves.items():
        text, good = ", ".join(filter(None, [plain(label or ""), name])), values > 0
        if error is not None:
            style: Any = {"fmt": "o", "markersize": 4, "capsize": 2, "label": text or "simulation"}
            ax.errorbar(1 / T, values * T, error * T, color=_last_colour(ax), **style)
            continue
        if len(set(T[good])) > 1:
            slope = np.polyfit(1 / T[good], np.log((values * T)[good]), 1)[0]
            text += ": " * bool(text) + f"$E_a$ = {-slope:z.3g}"
        ax.plot(1 / T[order], np.where(good, values * T, np.nan)[order], label=text)
    ax.set(xlabel="1 / T", ylabel="conductivity × temperature, σT", yscale="log")
    extend_legend(ax, {})
    return ax


def _components(sigma: np.ndarray, direction: Any) -> dict[str, np.ndarray]:
    """The conductivity along ``direction``, or else along each axis that conducts, by its label.

    Axes that conduct equally share a curve.
    """
    if direction is not None:
        way = np.atleast_1d(as_values("direction", direction))
        if way.shape != sigma.shape[-1:] or not way.any():
            raise InputError(f"direction needs {sigma.shape[-1]} components that are not all 0")
        return {f"along {in_brackets(way)}": sigma @ way @ way / (way @ way)}
    diagonal, curves = np.diagonal(sigma, axis1=1, axis2=2).T, dict[str, np.ndarray]()
    for axis, values in zip("xyz", diagonal, strict=False):
        if (values > 1e-20 * diagonal.max(0)).any():
            same = [k for k, other in curves.items() if np.allclose(values, other, 1e-3, 0, True)]
            curves.pop(name := same[0] if same else "", None)
            curves[f"{name}, {axis}" if same else f"along {axis}"] = values
    return curves


def _last_colour(ax: Axes) -> Any:
    """Simulated points take the colour of the curve that was drawn before them."""
    return ax.lines[-1].get_color() if ax.lines else None


def _coordinates(axes: int, points: Any) -> np.ndarray:
    """The points as ``[axis, point]``, cut or padded with zeros to that number of axes."""
    return np.pad(points, [(0, 0), (0, 2)]).T[:axes]
