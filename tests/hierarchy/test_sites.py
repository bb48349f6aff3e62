"""The equations of a chain, site by site."""

import numpy as np
import pytest
import sympy
from small_chains import CHAINS, BruteForce

import klsmft as km
from klsmft.hierarchy.symbols import PatternProbability

TRACK = km.Model(
    {"|0 -> |1": "alpha", "10 -> 01": "k", "1| -> 0|": "k"},
    {"alpha": None, "k": km.PerSite(range(1, 7))},
)


def values(expressions, probability):
    symbols = set().union(*(each.atoms(PatternProbability) for each in expressions))
    known = {s: sympy.Float(float(probability(s.text, int(s.subscript)))) for s in symbols}
    return np.array([each.xreplace(known) for each in expressions], float)


def test_the_pair_equations_by_hand():
    exact = km.derive(TRACK, 2)
    assert str(exact["11", 2].rhs) == "2*P_1(101) - 4*P_2(110)"
    assert str(exact["11", 0].rhs) == "P_0(01)*alpha - 2*P_0(110)"
    assert len(exact) == len(list(exact)) == 20
    assert "dP_i(11)/dt = k[i-1] P_{i-1}(101) - k[i+1] P_i(110)" in exact.text()
    assert "every i from 1 to 3" in exact.text() and "F[i] = k[i] P_i(10)" in exact.text()
    assert exact.latex("11").count("{dt}") == 3
    with pytest.raises(KeyError, match="from 0 to 4"):
        exact["11", 5]


@pytest.mark.parametrize("name", CHAINS)
def test_the_exact_steady_state_solves_the_exact_equations(name):
    brute = BruteForce(CHAINS[name])
    exact = km.derive(CHAINS[name], max(2, CHAINS[name].width))
    *changes, flux = values([*(eq.rhs for eq in exact.values()), exact.flux], brute.probability)
    assert np.abs(changes).max() < 1e-13
    assert flux == pytest.approx(np.mean(brute.steady @ brute.crossing))


@pytest.mark.parametrize("name", CHAINS)
def test_what_solve_finds_solves_the_closed_equations(name):
    n = CHAINS[name].width + 1
    closed, state = km.close(km.derive(CHAINS[name], n)), km.solve(CHAINS[name], n)
    sides = [*(eq.rhs for eq in closed.values()), closed.flux, closed.probability("1**0", at=0)]
    assert set().union(*(side.free_symbols for side in sides)) <= set(closed.unknowns)
    *changes, flux, chance = values(sides, state.probability)
    assert np.abs(changes).max() < 1e-7
    assert [flux, chance] == pytest.approx(np.array([state.flux, state.probability("1**0", at=0)]))


@pytest.mark.slow
def test_chains_compile(compiles):
    reservoirs = km.with_reservoirs(km.KLS(-1, 3, 0.5), 0.4, 0.6)
    ring = km.KLS(E=km.PerSite([1, 2, 3, 4, 5]))
    exact = [km.derive(TRACK, 3), km.derive(reservoirs, 2, size=100), km.derive(ring, 2)]
    exact += [
        km.derive(km.TASEP(alpha=0.1, width=3), 3, size=200),
        km.derive(CHAINS["parallel"], 1),
    ]
    compiles(
        *(each.latex(standalone=True, named_rates=True) for each in [*exact, *map(km.close, exact)])
    )


def test_no_parameter_looks_like_a_site_or_the_site_index(compiles):
    per_site = km.PerSite(range(1, 7))
    rules = {"|0 -> |1": "q_0 + q1 + k_10", "10 -> 01": "q * i", "1| -> 0|": "k_1"}
    closed = km.close(km.derive(km.Model(rules).replace(q=per_site, k_1=per_site), 2))
    latex = closed.latex(standalone=True)
    assert "{q}_{0}" in latex and "{q}_{1}" in latex
    assert "q_{0}" not in latex and "q_{1}" not in latex
    assert "k_{1,5}" in latex and "k_{10}" in latex
    assert "site m" in latex and "P_{m}" in latex and "_{i" not in latex
    assert "F[m] = i q[m] P_m(10)" in closed.text()
    assert "P_m(10)" in km.derive(km.Model({"|0 -> |1": "q_i", "10 -> 01": 1}), 2, size=6).text()
    compiles(latex)


def test_a_pattern_without_an_equation_is_named():
    with pytest.raises(km.InputError, match="the patterns are: 00, 01, 10, 11"):
        km.derive(km.TASEP(1, 0.3), 2, size=5).text("111")
