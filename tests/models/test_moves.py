"""Rules laid on chains with ends and on rings, against the generator written out by hand."""

import itertools

import numpy as np
import pytest

import klsmft as km
from klsmft.hierarchy.balance import balance
from klsmft.lattices.cluster import patterns_on, span
from klsmft.lattices.lattice import chain_of_sites
from klsmft.models.moves import placements, transitions

RULES = {"10 -> 01": 1.0, "1*0 -> 0*1": 0.7, "011 -> 101": 2.5, "1 -> 0": 0.2}
STEPS = [1, 2, -1, 0]
DYNAMICS, RATES, SIZE = km.Model(RULES)._dynamics, np.array(list(RULES.values())), 6
WORDS = list(itertools.product((0, 1), repeat=SIZE))

geometries = pytest.mark.parametrize(
    "lattice", [chain_of_sites(SIZE, ends=True), chain_of_sites(SIZE)], ids=["open", "ring"]
)


def moves_by_hand(ends):
    """(state before, state after, rate, displacement) of every move."""
    for ((rule, rate), steps), word, x in itertools.product(
        zip(RULES.items(), STEPS, strict=True), WORDS, range(SIZE)
    ):
        old, new = rule.split(" -> ")
        named = {(x + i) % SIZE: (int(o), int(new[i])) for i, o in enumerate(old) if o != "*"}
        if (x + len(old) <= SIZE or not ends) and all(word[i] == o for i, (o, _) in named.items()):
            after = tuple(named[i][1] if i in named else s for i, s in enumerate(word))
            yield WORDS.index(word), WORDS.index(after), rate, steps


@geometries
def test_transitions_are_the_moves_of_the_whole_lattice(lattice):
    found = []
    for placed in placements(DYNAMICS, span(0, SIZE), lattice):
        moves = transitions([placed], span(0, SIZE), 2)
        listed = zip(moves.before, moves.after, RATES[moves.rate], strict=True)
        found += [(*move, *placed.displacement) for move in listed]
    assert sorted(found) == sorted(moves_by_hand(lattice.ends))


@geometries
def test_each_position_has_its_own_equation(lattice):
    now, change = np.random.default_rng(0).dirichlet(np.ones(len(WORDS))), np.zeros(len(WORDS))
    for before, after, rate, _ in moves_by_hand(lattice.ends):
        change[[before, after]] += np.array([-1, 1]) * rate * now[before]

    def marginal(values, pattern):
        return sum(
            values[i] for i, w in enumerate(WORDS) if all(w[x] == s for (x, _), s in pattern)
        )

    for start in range(SIZE - 1):
        for pattern in patterns_on(span(start, start + 2), 2):
            terms = balance(DYNAMICS, pattern, lattice).items()
            found = sum(
                count * RATES[rate % len(RATES)] * marginal(now, p) for ((rate,), p), count in terms
            )
            assert found == pytest.approx(marginal(change, pattern), abs=1e-14)
