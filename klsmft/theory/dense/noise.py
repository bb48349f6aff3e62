"""⟨(count + the change in f)²⟩ for each move, in its own window.

f is a sum over the clusters, so exp(ε × its change) is a product over them, like the window's
weight. The mean square is the second derivative in ε of that one contraction.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.closures.regions import around
from klsmft.closures.windows import Move
from klsmft.lattices.patterns import sites_of
from klsmft.models.moves import starting_at, transitions
from klsmft.theory.dense.contraction import Contraction, Scope, cheapest
from klsmft.theory.dense.regions import Regions, check_work
from klsmft.theory.dense.windows import WindowNetwork


class WindowNoise:
    """The contraction for ⟨(count + Δf)²⟩ of each move.

    Its array of values holds, for each move in turn, the factors of its window and then its rates.
    """

    def __init__(self, theory: WindowNetwork) -> None:
        states, placed = theory.states, starting_at(theory.dynamics)
        moves = list(theory.closure.moves)
        for each in (each for each in placed if len(each.reads) == 1):
            moves.append(Move(around(theory.cluster, each.reads, each.reads), each, (each,)))
        self._regions = Regions(
            theory.cluster, states, list(dict.fromkeys(x.window for x in moves))
        )
        sums, copied, flows, rates, start = [], [], [], [], 0
        unused = dict(enumerate(placed))
        self.move_of = np.zeros(len(placed), int)
        """``[rule]``: the number of the move that it belongs to."""
        for number, (window, bare, rules, _) in enumerate(moves):
            scopes = self._regions.scopes(window, start)
            size = sum(scope.size(states) for scope in scopes)
            copied.append(
                [start + np.arange(size), self._regions.offset_of(window) + np.arange(size)]
            )
            for sites, first, _ in scopes:
                if (offset := theory.offset_of(sites)) is not None:
                    _, _, old, new, _ = transitions([bare], sites, states)
                    flows.append(np.stack([first + old, offset + old, offset + new])[:, old != new])
            rate = Scope(sites_of(rules[0].before), start + size, moves[number].score)
            for rule in rules:
                del unused[k := next(k for k, each in unused.items() if each == rule)]
                places, self.move_of[k] = rate.places(rule.needs, states), number
                rates.append([places, 0 * places + k, 0 * places + rule.rate])
            sums.append(cheapest(scopes, bare.before, extra=rate))
            start += size + rate.size(states)
        check_work(sums, states, "the variance")
        self._contraction, self._size = Contraction(sums, states), start
        self._copied, self._flows = np.hstack(copied), np.hstack(flows)
        self._rates = np.hstack(rates)

    def mean_squares(self, log_table: Array, rates: Array, counts: Array, f: Array) -> Array:
        """``[net or gross, move]``: ⟨(count + Δf)²⟩, given that the move is made.

        ``counts`` has a value for each rule. In the gross mean square, every term is taken as
        positive.
        """
        (slot, old, new), (place, rule, rate) = self._flows, self._rates
        factors = jnp.exp(self._regions.factors(log_table, followed=True))
        weights = jnp.zeros(self._size).at[self._copied[0]].set(factors[self._copied[1]])

        def mean_square(gains: Array, counts: Array) -> Array:
            def totals(epsilon: Array) -> Array:
                values = weights.at[slot].multiply(jnp.exp(epsilon * gains), unique_indices=True)
                tilted = rates[rate] * jnp.exp(epsilon * counts[rule])
                return self._contraction(values.at[place].add(tilted))

            def slope(epsilon: Array) -> tuple[Array, Array]:
                return jax.jvp(totals, (epsilon,), (jnp.ones(()),))

            (total, _), (_, second) = jax.jvp(slope, (jnp.zeros(()),), (jnp.ones(()),))
            return second / jnp.where(total > 0, total, 1)

        gains = jnp.stack([f[new] - f[old], abs(f[new]) + abs(f[old])])
        return jax.vmap(mean_square)(gains, jnp.stack([counts, abs(counts)]))


noise_of = functools.lru_cache(maxsize=16)(WindowNoise)
