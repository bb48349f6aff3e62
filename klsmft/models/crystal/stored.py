"""A lattice in a model file: a name, or a table with the arguments of `Lattice`."""

import numbers
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from klsmft.errors import InputError, naming, unknown_name
from klsmft.files import expand_home
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.named import NAMES, as_lattice

_OF_CELL = ("vectors", "positions", "cutoff", "bonds", "kinds", "name")
_OF_GRAPH = ("edges", "nodes", "directed", "sites", "name")
_OF_FILE = ("file", "mobile", "cutoff", "block")


def read_lattice(given: Any, folder: Path) -> Lattice | None:
    """The lattice of a model file. A structure's ``file`` is looked for in the model's folder."""
    if not isinstance(given, dict):
        return None if given is None else as_lattice(given)
    table = {key.strip().lower(): value for key, value in given.items()}
    with naming("[lattice]"):
        known = _OF_FILE if "file" in table else _OF_GRAPH if "edges" in table else _OF_CELL
        for key in table.keys() - known:
            raise unknown_name("key", key, known)
        if isinstance(table.get("file"), str):
            return Lattice.from_file(folder / expand_home(table.pop("file")), **table)
        if "edges" in table:
            return Lattice.from_graph(table.pop("edges"), **table)
        if "vectors" not in table:
            raise InputError(
                "it needs the cell's vectors, the name of a structure's file, or a network's edges"
            )
        return Lattice(**table)


def written_lattice(lattice: Lattice) -> str | dict[str, Any]:
    """A crystal for a model file: its name, or a table that lists every bond and needs no CIF."""
    if lattice.name in NAMES and lattice == as_lattice(lattice.name):
        return lattice.name
    bonds = [
        [lattice.place(a), lattice.place(b), b[: lattice.dim], kind]
        for (a, b), kind in zip(lattice.bonds, lattice.bond_kinds, strict=True)
    ]
    cell = {"vectors": lattice.vectors, "positions": lattice.positions, "kinds": lattice.kinds}
    return {"name": lattice.name, **cell, "bonds": bonds}


def written_graph(lattice: Lattice, used: Collection[str]) -> dict[str, Any]:
    """A network for a model file, with the attributes in ``used`` and the nodes' positions."""
    graph, length = lattice._graph, "sites"
    while length in used:
        length += "_"
    names = list(map(_written_name, graph.nodes))
    if len(set(map(repr, names))) < len(names):
        raise InputError("some nodes' names look alike as text, so a file cannot tell them apart")

    def kept(attributes: dict[Any, Any], wanted: Collection[str]) -> dict[str, Any]:
        own = {name: np.asarray(attributes[name]) for name in wanted if name in attributes}
        return {name: x.astype(float).tolist() for name, x in own.items() if x.dtype.kind in "biuf"}

    roads = bool(graph.inner.any())
    nodes = [
        [name, own] if (own := kept(attributes, [*used, "pos", "x", "y"])) else name
        for name, attributes in zip(names, graph.node_attributes, strict=True)
    ]
    edges = [
        [names[a], names[b], kept(attributes, used) | ({length: inner} if roads else {})]
        for (a, b), inner, attributes in zip(
            graph.joins.tolist(), graph.inner.tolist(), graph.edge_attributes, strict=True
        )
    ]
    head = {"name": lattice.name, "directed": graph.directed, "sites": length if roads else 0}
    return head | {"nodes": nodes, "edges": [edge if edge[2] else edge[:2] for edge in edges]}


def _written_name(node: Any) -> Any:
    if isinstance(node, tuple):
        return list(map(_written_name, node))
    return node if isinstance(node, str | numbers.Real) else str(node)
