"""Sums over the states of a window, without listing them.

The factors are multiplied in one at a time, and a site is summed over as soon as no later factor
names it, as with a transfer matrix. The 2^30 states around a hop in the 3 × 3 closure then take
about 10^5 products. Every step has the same form,

    partial sum[to] += partial sum[from] * value[entry],

so any number of sums run side by side in one short loop, which compiles at once.

A rate that counts neighbours is a last factor, which depends on their `Score`. Each partial sum is
then kept for each score that the sites summed so far can have added up to.
"""

import functools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.lattices.cluster import numbering, word_number
from klsmft.lattices.patterns import Pattern, Shape, Site, sites_of
from klsmft.models.counts import Score, condition_of
from klsmft.solvers.logspace import NEVER, log_segment_sums

_STARTS = 6
"""The greedy search for an order of the factors starts from about this many of them."""


class Scope(NamedTuple):
    """A factor: its value for each state of its sites is listed from ``start`` onwards."""

    sites: Shape
    start: int
    score: Score | None = None
    """If there is a score, each state has a value for each possible score. Such a factor must be
    the last of its `Sum`."""

    def size(self, states: int) -> int:
        """The number of its values."""
        return int(states ** len(self.sites) * (len(self.score.possible) if self.score else 1))

    def places(self, pattern: Pattern, states: int) -> np.ndarray:
        """The indices of its values for a pattern on all its sites, at each allowed score."""
        condition, number = condition_of(pattern), word_number(pattern, states)
        if self.score is None or condition is None:
            return np.array([self.start + number])
        ranks = np.flatnonzero(condition.holds(self.score.possible))
        return self.start + number * len(self.score.possible) + ranks


class Sum(NamedTuple):
    """The product of the factors, summed over all their sites but those that are ``given``."""

    scopes: tuple[Scope, ...]
    given: Pattern = ()


class Contraction:
    """Evaluates several sums, all from one array of values."""

    def __init__(self, sums: Sequence[Sum], states: int) -> None:
        self._count = len(sums)
        depth = max(len(each.scopes) for each in sums)
        layers: list[list[np.ndarray]] = [[] for _ in range(depth)]
        filled = np.zeros(depth + 1, dtype=int)
        for each in sums:
            steps = list(_steps(each, states))
            steps += [np.array([[0], [-1], [0]])] * (depth - len(steps))  # times 1
            for depth_now, step in enumerate(steps):
                layers[depth_now].append(
                    step + np.c_[[filled[depth_now], 0, filled[depth_now + 1]]]
                )
            filled += [1, *(step[2].max() + 1 for step in steps)]
        joined = [np.hstack(layer) for layer in layers]
        self._width = int(filled.max()) + 1  # the padding goes to a last one, which is never read
        self._steps = np.zeros((depth, 3, max(layer.shape[1] for layer in joined)), np.int32)
        self._steps[:, 2] = self._width - 1
        for padded, layer in zip(self._steps, joined, strict=True):
            padded[:, : layer.shape[1]] = layer
            padded[1] += 1

    def __call__(self, values: Array) -> Array:
        """The value of each sum."""
        values = jnp.concatenate([jnp.ones(1), values])

        def step(partial: Array, indices: Array) -> tuple[Array, None]:
            origin, entry, target = indices
            products = _take(partial, origin) * _take(values, entry)
            return jnp.zeros_like(partial).at[target].add(products, **_IN_BOUNDS), None

        totals, _ = jax.lax.scan(step, jnp.ones(self._width), jnp.asarray(self._steps))
        return totals[: self._count]

    def in_logs(self, logs: Array) -> tuple[Array, Array]:
        """The log of each sum; and for each value, log Σ of the products that contain it."""
        logs, steps = jnp.concatenate([jnp.zeros(1), logs]), jnp.asarray(self._steps)

        def forwards(partial: Array, indices: Array) -> tuple[Array, Array]:
            origin, entry, target = indices
            products = _take(partial, origin) + _take(logs, entry)
            return log_segment_sums(products, target, self._width), products

        def backwards(rest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
            (origin, entry, target), products = step
            after = _take(rest, target)
            before = log_segment_sums(after + _take(logs, entry), origin, self._width)
            return before, products + after

        totals, products = jax.lax.scan(forwards, jnp.zeros(self._width), steps)
        last = jnp.where(jnp.arange(self._width) < self._count, 0.0, NEVER)
        _, whole = jax.lax.scan(backwards, last, (steps, products), reverse=True)
        by_value = log_segment_sums(whole.ravel(), steps[:, 1].ravel(), len(logs))
        return totals[: self._count], by_value[1:]


_IN_BOUNDS: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _take(values: Array, indices: Array) -> Array:
    return values.at[indices].get(**_IN_BOUNDS)


def cheapest(scopes: Iterable[Scope], given: Pattern = (), extra: Scope | None = None) -> Sum:
    """The sum with its factors in the quickest of a few orders, and ``extra`` wherever is best.

    In a grid the orders are by columns and by rows. On a crystal they are found greedily.
    """
    by_columns = sorted(scopes, key=lambda scope: scope.sites)
    orders = [by_columns, sorted(by_columns, key=lambda scope: scope.sites[0][::-1])]
    if len(by_columns[0].sites[0]) > 2:
        shapes = tuple(scope.sites for scope in by_columns)
        orders = [[by_columns[k] for k in order] for order in _greedy(shapes, sites_of(given))]
    if extra:
        places = [len(by_columns)] if extra.score else range(len(by_columns) + 1)
        orders = [[*order[:k], extra, *order[k:]] for order in orders for k in places]
    return min((Sum(tuple(order), given) for order in orders), key=lambda s: count_products(s, 2))


@functools.lru_cache(maxsize=256)
def _greedy(shapes: tuple[Shape, ...], given: Shape) -> list[list[int]]:
    """Orders from a few starts, each going on with the factor that leaves the fewest sites open."""
    free, orders = [set(shape).difference(given) for shape in shapes], []
    for first in range(0, len(free), -(-len(free) // _STARTS)):
        order, left, in_play = [first], set(range(len(free))) - {first}, set(free[first])
        uses = Counter(site for k in left for site in free[k])
        while left:
            change = {
                k: (sum((uses[x] > 1) - (x in in_play) for x in free[k]), -len(free[k] & in_play))
                for k in sorted(left)
            }
            order.append(best := min(change, key=change.__getitem__))
            left.remove(best)
            uses.subtract(free[best])
            in_play |= free[best]
        orders.append(order)
    return orders


def count_products(each: Sum, states: int) -> int:
    """About how many multiplications the sum takes."""
    score, summed, count = each.scopes[-1].score, set[Site](), 0
    for _, kept, done in _frontiers(each):
        waiting = {site: 0 for site in (score.sites if score else ()) if site not in summed}
        scores = len(score.possible_with(waiting)) if score else 1
        count += states ** (len(kept) + len(done)) * scores
        summed.update(done)
    return count


def _frontiers(each: Sum) -> Iterator[tuple[Scope, list[Site], list[Site]]]:
    """For each factor, the sites in play: those needed again later, and those that are not."""
    last = {site: index for index, scope in enumerate(each.scopes) for site in scope.sites}
    given, kept = dict(each.given).keys(), list[Site]()
    for index, scope in enumerate(each.scopes):
        in_play = sorted({*kept, *scope.sites} - given)
        kept = [site for site in in_play if last[site] > index]
        yield scope, kept, [site for site in in_play if last[site] == index]


def _steps(each: Sum, states: int) -> Iterator[np.ndarray]:
    """``[from / entry / to, product]`` for each factor.

    Partial sums are numbered by the state of the sites in play, and then by the score so far.
    """
    score, earlier, so_far = each.scopes[-1].score, list[Site](), np.zeros(1, int)
    for scope, kept, done in _frontiers(each):
        origin, entry, target = (
            numbering(sites, kept + done, states, each.given)[:, None]
            for sites in (earlier, scope.sites, kept)
        )
        rank = np.arange(len(so_far))
        origin = origin * len(so_far) + rank
        if scope.score:
            entry = entry * len(so_far) + rank
        elif score:
            added = np.tile(score.of_states(done), states ** len(kept))[:, None]
            so_far, rank = np.unique(so_far + added, return_inverse=True)
            target = target * len(so_far) + rank.reshape(origin.shape)
        yield np.reshape(np.broadcast_arrays(origin, entry + scope.start, target), (3, -1))
        earlier = kept
