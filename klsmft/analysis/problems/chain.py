"""From a user's arguments to a `ChainProblem` about a chain, and its inputs at each point."""

from typing import Any, NamedTuple

import numpy as np

from klsmft.errors import InputError, TooLargeError
from klsmft.hierarchy.derive import check_symbolic_size
from klsmft.lattices.cluster import count_words, parse_cluster
from klsmft.lattices.lattice import CHAIN
from klsmft.lattices.patterns import read_grid
from klsmft.memory import require_memory
from klsmft.models.chain import chain_of, cluster_on, configuration, site_rates
from klsmft.models.filling import gives_start, points_shape, random_filling
from klsmft.models.finite import particle_counts
from klsmft.models.model import Model, dynamics_of
from klsmft.models.values import array_module, broadcast_shape, require_untraced
from klsmft.precision import require_float64
from klsmft.theory.sparse.equations import system_of
from klsmft.theory.sparse.point import ChainProblem
from klsmft.theory.sparse.tables import Tables
from klsmft.theory.sparse.terms import factors_from

MAX_WORDS, MAX_PARALLEL_WORDS = 4096, 256


class Request(NamedTuple):
    """The arguments of `solve` or `evolve`, checked."""

    model: Model
    tables: Tables
    start: Any
    """``[..., site, word]``."""
    start_given: bool
    times: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the points."""
        parameters = points_shape(self.model, np.zeros(1))
        return broadcast_shape({"the parameters": parameters, "the start": self.start.shape[:-2]})

    def rates(self) -> Any:
        """``[..., factor]``."""
        xp = array_module(self.model, self.start)
        rates = site_rates(self.model, self.tables.chain, xp)
        rates = factors_from(self.tables.dynamics, rates, xp)
        return rates.reshape(*rates.shape[:-2], rates.shape[-2] * rates.shape[-1])

    def question(self) -> tuple[ChainProblem, Any]:
        """The question, and the inputs ``[..., input]``."""
        xp = array_module(self.model, self.start)
        parts = self.rates(), self.start[(..., *np.nonzero(self.tables.present))]
        inputs = xp.concatenate([xp.broadcast_to(x, self.shape + x.shape[-1:]) for x in parts], -1)
        other_starts = xp is np and not self.start_given
        return ChainProblem(system_of(self.tables), self.times, other_starts), inputs


def chain_problem(
    model: Model, n: Any, size: Any, density: Any, initial: Any, closure: Any = None
) -> Request:
    """Make every check on the input and its size, without solving."""
    require_float64()
    if closure is not None:
        raise InputError("a closure of your own is not available on a chain taken site by site")
    if density is not None and initial is not None:
        raise InputError("give a density or an initial state, not both")
    if size is None and model.size is None:
        if hasattr(initial, "density_profile"):
            size = initial.size if initial.size > 1 else None
        elif isinstance(initial, str) and not dynamics_of(model).open:
            size, initial = _ring_of(read_grid(initial)[0], model.width, initial)
    tables = chain_tables(model, n, size)
    if initial is None:
        xp = array_module(density)
        filling = random_filling(model, density, xp)
        require_room(tables, int(np.prod(points_shape(model, filling))))
        start = random_start(tables, filling)
    elif hasattr(initial, "_tables"):
        other = initial._layout
        if (other.words, other.chain) != (tables.words, tables.chain):
            raise InputError(
                "the initial state must have the same cluster, chain, species and width"
            )
        start = array_module(initial._tables).asarray(initial._tables)
    else:
        start = tables.certain(configuration(model, tables.chain, initial))
    return Request(model, tables, start, gives_start(model, density, initial))


def _ring_of(cell: str, width: int, initial: str) -> tuple[int | None, str]:
    """The period of a repeating pattern. One that is shorter than a particle can only be empty."""
    if len(cell) >= width:
        return len(cell), initial
    return (len(cell) * width, initial) if cell.strip("0") else (None, "0")


def random_start(tables: Tables, filling: Any) -> Any:
    """Independent sites; or whole particles, where the cluster is long enough to count them."""
    if not tables.holds_closed_chain:
        return tables.random(filling, array_module(filling))
    require_untraced("the density of a chain between walls at n = size", filling)
    return tables.shuffled(particle_counts(filling, tables.n, tables.dynamics.width))


def chain_tables(model: Model, n: Any, size: Any) -> Tables:
    """The layout that the arguments ask for, if it is within the limits."""
    dynamics, chain = dynamics_of(model), chain_of(model, size)
    n = cluster_on(chain, n, model.width)
    most = MAX_PARALLEL_WORDS if model.update == "parallel" else MAX_WORDS
    if n > most or count_words(n, dynamics.states, model.width) > most:
        raise TooLargeError(f"the {n}-cluster has more than {most} states, the limit on this chain")
    if model.update == "parallel":
        check_symbolic_size(dynamics, parse_cluster(n, CHAIN))
    tables = Tables(dynamics, n, chain)
    require_room(tables, 1)
    return tables


def require_room(tables: Tables, results: int) -> None:
    """Refuse what would not fit in memory."""
    what = f"the {tables.n}-cluster on {tables.chain.length:,} sites"
    remedy = "take a smaller cluster" + " or fewer points" * (results > 1)
    require_memory(bytes_to_solve(tables, results), what, remedy)


def bytes_to_solve(tables: Tables, results: int = 1) -> float:
    """The factors of a banded matrix, the terms, and so many results."""
    dynamics, length = tables.dynamics, tables.chain.length
    count, overlaps = (
        count_words(m, dynamics.states, dynamics.width) for m in (tables.n, tables.n - 1)
    )
    band = count + (count - overlaps) * dynamics.reach[0] * (1 if tables.chain.ends else 2)
    terms = (tables.n + dynamics.reach[0]) * sum(rule.at is None for rule in dynamics.rules)
    return length * count * (6.0 * band + 300.0 * terms / dynamics.width + 50.0 * results)
