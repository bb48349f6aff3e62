"""The equations that belong to some tables."""

import functools

from klsmft.theory.sparse.chain_equations import ChainSystem
from klsmft.theory.sparse.equations import System
from klsmft.theory.sparse.graph_equations import GraphSystem
from klsmft.theory.sparse.graph_tables import GraphTables
from klsmft.theory.sparse.tables import Layout, Tables


def new_system(tables: Layout) -> System:
    if isinstance(tables, GraphTables):
        return GraphSystem(tables)
    assert isinstance(tables, Tables)
    return ChainSystem(tables)


system_of = functools.lru_cache(maxsize=8)(new_system)
