"""The tables of a chain that a user's arguments ask for, their start, and how large they may be."""

from typing import Any

import numpy as np

from klsmft.analysis.problems.problem import Solution
from klsmft.errors import TooLargeError
from klsmft.hierarchy.derive import check_symbolic_size
from klsmft.lattices.cluster import count_words, parse_cluster
from klsmft.lattices.lattice import CHAIN
from klsmft.lattices.patterns import read_grid
from klsmft.memory import require_memory
from klsmft.models.chain import chain_of, cluster_on, site_rates
from klsmft.models.dynamics import Dynamics
from klsmft.models.model import Model, dynamics_of
from klsmft.models.values import array_module, require_untraced
from klsmft.theory.sparse.graph_tables import GraphTables
from klsmft.theory.sparse.tables import Layout, Tables
from klsmft.theory.sparse.terms import factors_from

MAX_WORDS, MAX_PARALLEL_WORDS = 4096, 256


def implied_size(model: Model, initial: Any) -> tuple[int | None, Any]:
    """The length of an earlier profile, or on a ring the period of a pattern; and that start."""
    if isinstance(initial, Solution):
        lattice = initial.problem.lattice
        return (size if (size := lattice.classes // lattice.across) > 1 else None), initial
    if not isinstance(initial, str) or dynamics_of(model).open:
        return None, initial
    if len(cell := read_grid(initial)[0]) >= model.width:
        return len(cell), initial
    # A pattern that is shorter than a particle can only be empty.
    return (len(cell) * model.width, initial) if cell.strip("0") else (None, "0")


def chain_factors(model: Model, tables: Layout, xp: Any) -> Any:
    """``[..., factor]``: the rates of every site in turn, as the equations take them."""
    rates = factors_from(tables.dynamics, site_rates(model, tables.chain, xp), xp)
    return rates.reshape(*rates.shape[:-2], rates.shape[-2] * rates.shape[-1])


def random_start(tables: Layout, filling: Any) -> Any:
    """The tables of independent sites; or of whole particles, if the cluster can count them."""
    if not tables.holds_closed_chain:
        return tables.random(filling, array_module(filling))
    require_untraced("the density of a chain between walls at n = size", filling)
    return tables.shuffled(filling)


def site_tables(model: Model, n: Any, size: Any) -> Layout:
    """The layout that the arguments ask for, if it is within the limits."""
    dynamics, lattice = dynamics_of(model), chain_of(model, size)
    if not lattice.graph:
        return chain_tables(model, n, size)
    tables = GraphTables(dynamics, n := cluster_on(lattice, n, 1), lattice)
    require_memory(200.0 * n * lattice.length, "these clusters", "take smaller ones")
    _require_few(dynamics, n, int(tables.cover.lengths.max()), "this network")
    require_room(tables, 1)
    return tables


def chain_tables(model: Model, n: Any, size: Any) -> Tables:
    """As `site_tables`, for a chain or its lanes."""
    dynamics, chain = dynamics_of(model), chain_of(model, size)
    n = cluster_on(chain, n, model.width)
    _require_few(
        dynamics, n, n * chain.across, f"{chain.lanes} lanes" if chain.lanes else "this chain"
    )
    if model.update == "parallel":
        check_symbolic_size(dynamics, parse_cluster(n, CHAIN))
    tables = Tables(dynamics, n, chain)
    require_room(tables, 1)
    return tables


def _require_few(dynamics: Dynamics, n: int, sites: int, where: str) -> None:
    most = MAX_PARALLEL_WORDS if dynamics.update == "parallel" else MAX_WORDS
    if sites > most or count_words(sites, dynamics.states, dynamics.width) > most:
        raise TooLargeError(f"the {n}-cluster has more than {most} states, the limit on {where}")


def require_room(tables: Layout, results: int) -> None:
    """Refuse what would not fit in memory."""
    what = f"the {tables.n}-cluster on {tables.chain.site_classes:,} sites"
    remedy = "take a smaller cluster" + " or fewer points" * (results > 1)
    require_memory(bytes_to_solve(tables, results), what, remedy)


def bytes_to_solve(tables: Layout, results: int = 1) -> float:
    """The memory for the factors of the Jacobian, the terms, and so many results."""
    dynamics, length = tables.dynamics, tables.chain.length
    if isinstance(tables, GraphTables):
        degrees = np.bincount(tables.chain._graph.bonds.ravel(), minlength=length)
        bonds = np.append(degrees, 0)[tables.cover.members].sum(1)
        return float(
            np.diff(tables.starts) @ (300.0 * bonds * len(dynamics.rules) + 50.0 * results)
        )
    count, overlaps = (
        count_words(m * tables.chain.across, dynamics.states, dynamics.width)
        for m in (tables.n, tables.n - 1)
    )
    band = count + (count - overlaps) * dynamics.reach[0] * (1 if tables.chain.ends else 2)
    terms = (tables.n + dynamics.reach[0]) * sum(rule.at is None for rule in dynamics.rules)
    terms *= tables.chain.across
    return length * count * (6.0 * band + 300.0 * terms / dynamics.width + 50.0 * results)
