"""Rules on a network: a rule of one site acts on each site, and one of two along each bond."""

import contextlib
import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from klsmft.errors import InputError, unknown_name, warn
from klsmft.lattices.graph import Graph
from klsmft.lattices.positions import HEAD, TAIL
from klsmft.models.dynamics import Dynamics, blame
from klsmft.models.rates.expressions import names_in
from klsmft.models.rules import Rule, crossings, rates_in
from klsmft.models.text.shorthand import CLAUSE, Image, Shorthand
from klsmft.models.values import PerSite


def require_node_or_edge(graph: Graph, short: Shorthand) -> None:
    """Refuse a rule that has no meaning on this network."""
    marks = [mark for row in short.before for mark in row]
    if len(short.before) > 1 or len(marks) > 2 or "*" in marks:
        raise InputError(
            "on a network a rule names one site or the two of a bond, and at an end only one"
        )
    if re.search(r"\bneighbou?rs\s*\(", rates_in(short.spec)):
        raise InputError("on a network a rate cannot count neighbours")
    if "|" in marks and not graph.directed:
        raise InputError(
            "a graph without directions has no ends for |: name the nodes, as in '0 -> 1 on A'"
        )
    if "|" in marks and not graph.open_ends[side := int(marks[0] != "|")].any():
        raise InputError(
            f"| stands for a node that no edge {('enters', 'leaves')[side]}, and there is none: "
            "name the nodes, as in '0 -> 1 on A'"
        )


def on_roads(graph: Graph, rule: Rule, plain: str, clause: str, image: Image) -> Iterator[Rule]:
    """The rule as it lies on a network, confined to any nodes that the clause names.

    A rule of two sites gets the sites `TAIL` and `HEAD`.
    """
    on_bond = len(rule.sites) == 2
    rule = replace(rule, sites=(TAIL, HEAD)) if on_bond else rule
    if any(bond or not on_bond for _, bond, _ in crossings(rule)):
        raise InputError("on a network a particle can move only over the rule's own bond")
    if not (found := CLAUSE.search(clause)):
        yield rule
        return
    if on_bond or not found[1]:
        raise InputError(
            "on a network only a rule of one site can be confined, as in '0 -> 1 on A'. For edges "
            "that differ, give each its rate as an attribute"
        )
    named = _nodes_called(graph, found[1])
    if rule.at is not None:
        for node in np.compress(~graph.open_ends[-rule.at].take(named), named):
            way = ("enters", "leaves")[-rule.at]
            raise InputError(f"an edge {way} node {graph.nodes[node]!r:.40}, so it is no such end")
    yield replace(rule, only=named)


def _nodes_called(graph: Graph, text: str) -> tuple[int, ...]:
    """The numbers of the nodes in a list of names. A comma in brackets is part of a name."""

    def spelled(name: Any) -> str:
        return "".join(unicodedata.normalize("NFC", str(name)).split())

    numbers: dict[str, list[int]] = {}
    for number, node in enumerate(graph.nodes):
        numbers.setdefault(spelled(node), []).append(number)
    names = [text] if spelled(text) in numbers else re.findall(r"(?:\([^()]*\)|[^,])+", text)
    for name in names:
        if spelled(name) not in numbers:
            known = [*map(str, graph.nodes[:20]), *["..."] * (len(graph.nodes) > 20)]
            raise unknown_name("node", name.strip(), known)
        if len(numbers[spelled(name)]) > 1:
            raise InputError(f"several nodes are written {name.strip()!r:.40}: rename them")
    return tuple(sorted({numbers[spelled(name)][0] for name in names}))


def from_attributes(dynamics: Dynamics, given: Mapping[str, Any]) -> dict[str, PerSite]:
    """A `PerSite` for each name in the rates that is not given, but is a graph's attribute."""
    graph, found = dynamics.lattice.graph, {}
    for name, rules in _rules_by_parameter(dynamics).items() if graph else ():
        assert graph
        if not graph.has_attribute(name):
            continue
        if name in given:
            if isinstance(given[name], int | float):
                warn(f"the parameter {name} takes the place of the graph's attribute {name}")
            continue
        with blame(rules[0].text):
            if on_bonds(dynamics, name):
                found[name] = PerSite(graph.on_bonds(name))
            else:
                needed = [rule.fits(dynamics.lattice, np.arange(graph.sites)) for rule in rules]
                found[name] = PerSite(graph.on_sites(name, np.any(needed, axis=0)))
    return found


def as_in_the_graph(dynamics: Dynamics, values: Mapping[str, Any]) -> list[str]:
    """The parameters that still have the values of the graph's attributes."""
    found = []
    for name, value in values.items():
        with contextlib.suppress(InputError):
            others = dict.fromkeys(values.keys() - {name})
            own = from_attributes(dynamics, others) if isinstance(value, PerSite) else {}
            found += [name] * (name in own and np.array_equal(own[name], value))
    return found


def values_needed(dynamics: Dynamics, name: str) -> int:
    """The length of that parameter as a `PerSite` of the network."""
    return dynamics.lattice.bonds_along if on_bonds(dynamics, name) else dynamics.lattice.length


def on_bonds(dynamics: Dynamics, name: str) -> bool:
    """Whether that `PerSite` has a value for each bond of a network, and not for each site."""
    rules = _rules_by_parameter(dynamics).get(name, []) if dynamics.lattice.graph else []
    if len(kinds := {len(rule.sites): rule.text for rule in rules}) > 1:
        raise InputError(
            f"{name} differs from place to place, so it cannot serve both {kinds[2]!r} on the "
            f"bonds and {kinds[1]!r} on the sites: give those two names"
        )
    return 2 in kinds


def _rules_by_parameter(dynamics: Dynamics) -> dict[str, list[Rule]]:
    found: dict[str, list[Rule]] = {}
    for rule in dynamics.rules:
        for name in names_in(rule.rate):
            found.setdefault(name, []).append(rule)
    return found
