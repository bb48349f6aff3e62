"""The derived equations, against the paper's and against the generator of a small ring.

Equations are numbered by their labels in Chowdhury and Wang.
"""

import itertools

import numpy as np
import pytest
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import klsmft as km

J, E, T, c = sympy.symbols("J E T c")


def w(x):
    return sympy.Min(1, sympy.exp(x / T))


def by_name(expression):
    """Plain symbols, named as they print."""
    return expression.xreplace({s: sympy.Symbol(s.name) for s in expression.free_symbols})


def P(pattern):
    return sympy.Symbol(f"P({pattern})")


def vanishes(expression):
    """With each distinct rate as an opaque symbol, so that nothing depends on a sign of E or J."""
    opaque = {m: sympy.Symbol(str(sympy.expand(m))) for m in expression.atoms(sympy.Min)}
    return sympy.cancel(by_name(expression).xreplace(opaque)) == 0


def test_eq_29():
    paper = (
        -w(-E - 4 * J) * P("0011")
        + w(E + 4 * J) * P("0101")
        + w(-E + 4 * J) * P("1010")
        - w(E - 4 * J) * P("1100")
    )
    equation = km.derive(km.KLS(), 2)["00"]
    assert isinstance(equation, sympy.Eq)
    assert vanishes(equation.rhs - paper)
    assert not vanishes(equation.rhs - paper.subs(J, -J))


def test_eq_30():
    paper = (
        -w(-E) * P("00010")
        - w(-E - 4 * J) * P("00011")
        + w(-E) * P("00100")
        + w(E) * P("00100")
        + w(E + 4 * J) * P("00101")
        - w(E) * P("01000")
        + w(-E + 4 * J) * P("10100")
        - w(E - 4 * J) * P("11000")
    )
    assert vanishes(km.derive(km.KLS(), 3)["000"].rhs - paper)


def test_eq_9():
    interacting = w(E - 4 * J) - w(-E + 4 * J) - w(-E - 4 * J) + w(E + 4 * J)
    paper = c * (1 - c) * ((2 * c**2 - 2 * c + 1) * (w(E) - w(-E)) + c * (1 - c) * interacting)
    assert vanishes(km.close(km.derive(km.KLS(), 1)).flux - paper)


def test_eq_15_to_18():
    a = P("10")
    B = -(w(-E - 4 * J) + w(E - 4 * J))
    A = -B - w(-E + 4 * J) - w(E + 4 * J)
    C = -c * (1 - c) * B
    closed = km.close(km.derive(km.KLS(), 2))
    assert vanishes(closed["10"].rhs - a / (c * (1 - c)) * (A * a**2 + B * a + C))


@pytest.mark.parametrize("n", range(1, 7))
def test_a_closed_system_has_as_many_equations_as_unknowns(n):
    closed = km.close(km.derive(km.KLS(), n))
    assert len(closed.unknowns) == len(closed) == 2 ** (n - 1) - 1
    used = set().union(closed.flux.free_symbols, *(eq.rhs.free_symbols for eq in closed.values()))
    assert used <= {*closed.unknowns, c, J, E, T}


def test_a_parameter_named_c_is_not_the_density():
    closed = km.close(km.derive(km.Model({"10 -> 01": "c"}), 1))
    (density,) = closed.densities
    assert density != c
    assert sympy.expand(closed.flux - c * density * (1 - density)) == 0


class Ring:
    """A random distribution on a ring, made the same at every position."""

    def __init__(self, size, states, seed=0):
        weights = np.random.default_rng(seed).random((states,) * size)
        shifted = sum(weights.transpose(np.roll(range(size), s)) for s in range(size))
        self.now = shifted / shifted.sum()
        self.change = np.zeros_like(self.now)
        self.configurations = list(itertools.product(range(states), repeat=size))

    def move(self, before, after, rate):
        self.change[before] -= rate * self.now[before]
        self.change[after] += rate * self.now[before]

    @staticmethod
    def marginal(array, pattern):
        return array[tuple(slice(None) if s == "*" else int(s) for s in pattern)].sum()

    def evaluate(self, expression):
        values = {s: self.marginal(self.now, s.name[2:-1]) for s in expression.free_symbols}
        return float(expression.xreplace(values))

    def check(self, equations):
        for pattern, equation in equations.items():
            expected = self.marginal(self.change, pattern)
            assert self.evaluate(equation.rhs) == pytest.approx(expected, abs=1e-13), pattern


@pytest.mark.parametrize("n", range(1, 6))
def test_kls_hierarchy_is_the_generator_of_a_ring(n):
    size, coupling, field, temperature = 8, -0.7, 1.3, 0.9
    ring, flux = Ring(size, 2), 0.0

    def energy(sites):
        return -4 * coupling * np.dot(sites, np.roll(sites, 1))

    for before, i in itertools.product(ring.configurations, range(size)):
        j, after = (i + 1) % size, list(before)
        after[i], after[j] = before[j], before[i]
        step = before[i] - before[j]
        rate = min(1, np.exp(-(energy(after) - energy(before) - step * field) / temperature))
        ring.move(before, tuple(after), rate)
        flux += step * rate * ring.now[before] / size
    exact = km.derive(km.KLS(J=coupling, E=field, T=temperature), n)
    ring.check(exact)
    assert ring.evaluate(exact.flux) == pytest.approx(flux, abs=1e-13)


@pytest.mark.parametrize("n", range(1, 5))
def test_parallel_hierarchy_is_one_step_of_a_ring(n):
    size, p = 7, 0.3
    ring = Ring(size, 2)
    for before in ring.configurations:
        free = [i for i in range(size) if before[i] and not before[(i + 1) % size]]
        for goes in itertools.product((0, 1), repeat=len(free)):
            after = list(before)
            for i in itertools.compress(free, goes):
                after[i], after[(i + 1) % size] = 0, 1
            ring.move(before, tuple(after), np.prod([1 - p if go else p for go in goes]))
    ring.check(km.derive(km.NagelSchreckenberg(p=p), n))


@st.composite
def rule_sets(draw):
    digits = draw(st.sampled_from(["01", "012"]))
    rules = {}
    for _ in range(draw(st.integers(1, 3))):
        before = draw(st.text(digits + "*", min_size=1, max_size=3))
        named = [s for s in before if s != "*"]
        if draw(st.booleans()):
            new = iter(draw(st.permutations(named)))
        else:
            new = iter(draw(st.text(digits, min_size=len(named), max_size=len(named))))
        after = "".join(s if s == "*" else next(new) for s in before)
        if after != before:
            rules[before.strip("*"), after.strip("*")] = draw(st.integers(1, 20)) / 4
    assume(rules)
    used = set("".join(itertools.chain(*rules)))
    assume("1" in used or "2" not in used)
    return rules, 3 if "2" in used else 2


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(rule_sets(), st.integers(1, 3))
def test_random_rules(drawn, n):
    rules, states = drawn
    n, still = min(n, 5 - states), [0] * (states - 1)
    model = km.Model(
        {f"{b} -> {a}": {"rate": r, "displacement": still} for (b, a), r in rules.items()}
    )
    size = n + 4
    ring = Ring(size, states)
    for ((old, new), rate), before, x in itertools.product(
        rules.items(), ring.configurations, range(size)
    ):
        named = [((x + i) % size, int(o), int(new[i])) for i, o in enumerate(old) if o != "*"]
        if all(before[site] == state for site, state, _ in named):
            changed = {site: state for site, _, state in named}
            ring.move(before, tuple(changed.get(i, s) for i, s in enumerate(before)), rate)
    exact = km.derive(model, n)
    ring.check(exact)

    # The laws that the model claims are exactly those that hold on the ring.
    gains = [[a.count(str(s)) - b.count(str(s)) for s in range(1, states)] for b, a in rules]
    assert len(model.conserved) == states - 1 - np.linalg.matrix_rank(gains)
    closed = km.close(exact)
    values = {u: ring.marginal(ring.now, u.name[2:-1]) for u in closed.unknowns}
    species = [ring.marginal(ring.now, str(s)) for s in range(1, states)]
    values |= {
        d: np.dot(law, species) for d, law in zip(closed.densities, model.conserved, strict=True)
    }

    def closed_change(pattern):
        rhs = exact[pattern].rhs
        return float(
            rhs.xreplace(
                {s: closed.probability(s.name[2:-1]).xreplace(values) for s in rhs.free_symbols}
            )
        )

    change = np.array([closed_change(pattern) for pattern in exact]).reshape((states,) * n)
    first, last = change.sum(axis=0), change.sum(axis=-1)
    np.testing.assert_allclose(first, last, atol=1e-12)  # still the same at every position
    for law in [(1,) * states, *((0, *weights) for weights in model.conserved)]:
        assert np.dot(law, change.reshape(states, -1).sum(axis=1)) == pytest.approx(0, abs=1e-12)
    for pattern, equation in closed.items():
        expected = ring.marginal(change, pattern)
        assert float(equation.rhs.xreplace(values)) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("n", "complaint"),
    [
        (0, "at least 1"),
        (2.5, "whole number"),
        ((2, 2), "whole number"),
        (11, "limit"),
        (10**9, "states"),
    ],
)
def test_bad_cluster_sizes(n, complaint):
    with pytest.raises(ValueError, match=complaint):
        km.derive(km.KLS(), n)


def test_a_pattern_without_an_equation():
    exact = km.derive(km.KLS(), 2)
    assert "000" not in exact
    with pytest.raises(ValueError, match="00, 01, 10, 11"):
        exact["000"]
