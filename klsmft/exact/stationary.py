"""Where a finite Markov chain ends up, with a small relative error in even the least probability.

Rates that differ by many orders of magnitude defeat ordinary linear algebra: the small ones vanish
when they are subtracted from the diagonal. Nothing here subtracts. A small Markov chain is solved
by the elimination of Grassmann, Taksar and Heyman. A large one is iterated, by aggregation and
disaggregation. Relaxation settles the weights within each metastable basin, but hardly moves weight
between basins, so their totals are found by solving the smaller Markov chain of the basins.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from klsmft.errors import ConvergenceError
from klsmft.progress import Report, working

DENSE = 300
"""Up to so many states are solved by elimination; ten times as many, if the iteration fails."""
RELAXATIONS = 24
"""The Jacobi steps in each cycle."""
HISTORY = 12
"""The earlier cycles that Anderson's method combines."""
MAX_CYCLES = 600
TOLERANCE = 1e-12
"""The iteration ends when no probability changes by more than this fraction in a cycle."""
SMALLEST_WEIGHT = 1e-280
"""Smaller probabilities are raised to this while iterating, so that all have a logarithm."""


def long_time_limit(rates: sparse.csr_array, start: np.ndarray) -> tuple[np.ndarray, int]:
    """The distribution reached from ``start``, and the number of closed classes that share it.

    Args:
        rates: ``[from, to]``, positive, with nothing on the diagonal.
        start: the probability of each state at first.
    """
    classes, limit = closed_classes(rates, start), np.zeros(len(start))
    shares = _absorption_chances(rates, start, classes) if len(classes) > 1 else np.ones(1)
    for states, share in zip(classes, shares, strict=True):
        limit[states] = share * (stationary(rates[states][:, states]) if len(states) > 1 else 1)
    return limit, len(classes)


def closed_classes(rates: sparse.csr_array, start: np.ndarray) -> list[np.ndarray]:
    """The sets of states that the start leads into, and that are never left."""
    _, label = connected_components(rates, connection="strong")
    source, target = rates.nonzero()
    members = reachable(rates, start)
    members = members[~np.isin(label[members], label[source[label[source] != label[target]]])]
    members = members[np.argsort(label[members], kind="stable")]
    return np.split(members, np.flatnonzero(np.diff(label[members])) + 1)


def stationary(rates: sparse.csr_array) -> np.ndarray:
    """The stationary distribution of an irreducible chain."""
    if rates.shape[0] <= DENSE:
        return eliminate(rates.toarray())
    with working("relaxing the master equation") as report:
        return _relaxed(rates, report)


def _relaxed(rates: sparse.csr_array, report: Report) -> np.ndarray:
    """Iterate `_cycle` with Anderson's acceleration, in logarithms for relative accuracy."""
    guess = np.full(rates.shape[0], -np.log(rates.shape[0]))
    images: list[np.ndarray] = []
    changes: list[np.ndarray] = []
    for _ in range(MAX_CYCLES):
        improved = _cycle(rates, np.exp(guess - guess.max()) + SMALLEST_WEIGHT)
        image = np.log(improved)
        change = np.where(improved > 1e40 * SMALLEST_WEIGHT, image - guess, 0)
        if (worst := np.abs(change).max()) < TOLERANCE:
            return improved
        report(np.log(worst) / np.log(TOLERANCE))
        if changes and worst > min(1, 10 * np.abs(changes[-1]).max()):
            images, changes = [], []
        images, changes = [*images[-HISTORY:], image], [*changes[-HISTORY:], change]
        mixture = np.linalg.lstsq(np.diff(changes, axis=0).T, change, rcond=1e-10)[0]
        guess = image - np.clip(mixture @ np.diff(images, axis=0), -1, 1)
    if rates.shape[0] <= 10 * DENSE:
        return eliminate(rates.toarray())
    raise ConvergenceError(
        f"the master equation of {rates.shape[0]:,} states did not converge (a probability still "
        f"changes by a fraction {worst:.1e}): use a smaller lattice, or less extreme rates"
    )


def eliminate(rates: np.ndarray) -> np.ndarray:
    """The stationary distribution of dense rates ``[from, to]``, by elimination.

    States are removed one by one, and the flow through each is rerouted to its successors. They are
    then put back in the opposite order, each with the weight that balances its flows.

    >>> eliminate(np.array([[0, 1e-30], [1, 0]]))
    array([1.e+00, 1.e-30])
    """
    rates, count = rates.copy(), len(rates)
    leaving, weights = np.ones(count), np.zeros(count)
    with np.errstate(all="ignore"):
        for k in range(count - 1, 0, -1):
            leaving[k] = rates[k, :k].sum()
            if leaving[k] > 0:
                rates[:k, :k] += np.outer(rates[:k, k], rates[k, :k] / leaving[k])
        weights[0] = 1
        for k in range(1, count):
            weights[k] = weights[:k] @ rates[:k, k]
            total = leaving[k] + weights[k]
            weights[: k + 1] = np.append(weights[:k] * (leaving[k] / total), weights[k] / total)
            if not total > 1e-300:
                raise ConvergenceError(
                    "the rates span more than 64-bit floats can hold: use less extreme rates"
                )
    return weights / weights.sum()


def _cycle(rates: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """Improve the weights: between basins from the basins' own chain, and then by relaxation.

    A basin is a set of states that their fastest exits connect.
    """
    count = len(weights)
    if count <= DENSE:
        return eliminate(rates.toarray())
    basins, basin = connected_components(_fastest_exits(rates), connection="weak")
    within = weights / np.bincount(basin, weights)[basin]
    gather = sparse.csr_array((within, (basin, np.arange(count))), shape=(basins, count))
    member = sparse.csr_array((np.ones(count), (np.arange(count), basin)), shape=(count, basins))
    between = gather @ (rates @ member)
    between.setdiag(0)
    between.eliminate_zeros()
    weights = within * _cycle(between, np.bincount(basin, weights))[basin]
    inflow, leaving = rates.T, np.maximum(rates.sum(axis=1), SMALLEST_WEIGHT)
    for _ in range(RELAXATIONS):
        # Keeping a little of the old weight stops a periodic chain from oscillating.
        weights = 0.1 * weights + 0.9 * (inflow @ weights) / leaving
    return np.maximum(weights / weights.sum(), SMALLEST_WEIGHT)


def _fastest_exits(rates: sparse.csr_array) -> sparse.csr_array:
    """The graph that links each state to its most likely successor."""
    entries = rates.tocoo()
    fastest = entries.data == rates.max(axis=1).toarray().ravel()[entries.row]
    states = np.arange(rates.shape[0])
    successor = np.zeros_like(states)
    successor[entries.row[fastest]] = entries.col[fastest]
    return sparse.csr_array((np.ones(len(states)), (states, successor)), shape=rates.shape)


def reachable(rates: sparse.csr_array, start: np.ndarray) -> np.ndarray:
    """The states that can be reached from the distribution ``start``, in increasing order."""
    if start.all():
        return np.arange(len(start))
    graph = sparse.block_array([[rates, None], [start[None], sparse.csr_array((1, 1))]])
    return np.sort(breadth_first_order(graph.tocsr(), len(start), return_predecessors=False)[1:])


def _absorption_chances(
    rates: sparse.csr_array, start: np.ndarray, classes: list[np.ndarray]
) -> np.ndarray:
    """The chance of ending in each closed class.

    Merge each class into one state, which leads back to the start at the rate 1. That Markov chain
    is irreducible, and its stationary weights on the classes are in just these proportions.
    """
    trapped, count = np.concatenate(classes), len(classes)
    passing = np.setdiff1d(reachable(rates, start), trapped)
    nodes = np.append(
        np.repeat(range(count), list(map(len, classes))), count + np.arange(len(passing))
    )
    entries = np.ones(len(nodes)), (np.append(trapped, passing), nodes)
    merge = sparse.csr_array(entries, shape=(len(start), count + len(passing)))
    ends = sparse.csr_array((count, merge.shape[1]))
    again = (np.arange(merge.shape[1]) < count).astype(float)
    blocks = [
        [sparse.vstack([ends, rates[passing] @ merge]), again[:, None]],
        [start[None] @ merge, None],
    ]
    visits = stationary(sparse.block_array(blocks, format="csr"))[:count]
    return np.asarray(visits / visits.sum())
