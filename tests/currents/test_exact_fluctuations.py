"""Cumulants, the cumulant function and the rate function of small lattices."""

from math import factorial

import numpy as np
import pytest

import klsmft as km
from klsmft.exact import jumps
from klsmft.exact.fluctuations import tilted

OPEN = km.TASEP(q=1, alpha=0.4, beta=0.7)


def test_the_ring_of_derrida_and_lebowitz():
    found = km.solve_exact(km.TASEP(q=1), 10, 0.5).cumulants(4) * 10.0 ** np.arange(1, 5)
    assert found == pytest.approx([2.777777778, 4.253450351, -0.135625957, 15.145131406], abs=1e-9)


@pytest.mark.parametrize("L", [8, 12])
def test_maximal_current_as_derrida_evans_and_mallick_found_it(L):
    top = 3 * factorial(4 * L + 1) * (factorial(L) * factorial(L + 2)) ** 2
    expected = top / (2 * factorial(2 * L + 1) ** 3 * factorial(2 * L + 3))
    assert km.solve_exact(km.TASEP(1, 1, 1), L).current_variance == pytest.approx(expected, 1e-10)


def test_symmetric_hops_have_a_fano_factor_of_a_third():
    chain = km.Model({"|0 -> |1": 1, "10 <-> 01": 1, "1| -> 0|": 1})
    flux, variance = km.solve_exact(chain, 7).cumulants(2)
    assert variance / flux == pytest.approx(1 / 3 + 1 / 24, 1e-12)


def test_an_open_chain_and_any_way_of_counting_its_current():
    state = km.solve_exact(OPEN, 8)
    assert state.cumulants(2) == pytest.approx([0.2420227112, 0.0656764760], abs=1e-10)
    for of in ("flux", "|0 -> |1", "1| -> 0|"):
        found = state.cumulant_function([-1, 0, 0.5], of)
        assert found == pytest.approx([-0.2029610128, 0, 0.1286457892], abs=1e-10)
    hops = state.cumulants(3, of="10 -> 01")  # per site, of which there is one more than bonds
    assert hops == pytest.approx(state.cumulants(3) * (7 / 8) ** np.arange(1, 4), 1e-10)


def test_large_lattices_go_another_way_to_the_same_numbers(monkeypatch):
    state, s = km.solve_exact(OPEN, 8), [-4, -1, 0.01, 3]
    expected = state.cumulants(5), state.cumulant_function(s)
    monkeypatch.setattr(jumps, "FACTORISED", 10)
    monkeypatch.setattr(tilted, "FACTORISED", 10)
    assert state.cumulants(5) == pytest.approx(expected[0], 1e-7)
    assert state.cumulant_function(s) == pytest.approx(expected[1], 1e-9)


def test_the_symmetry_of_gallavotti_and_cohen():
    s = np.linspace(-3, 2, 6)
    ring = km.solve_exact(km.KLS(J=-1, E=1.5, T=2), 10, 0.4)
    assert ring.cumulant_function(s) == pytest.approx(ring.cumulant_function(-7.5 - s), abs=1e-11)
    rules = {"|0 <-> |1": [0.7, 0.2], "10 <-> 01": [1, 0.4], "1| <-> 0|": [0.5, 0.3]}
    chain, affinity = km.solve_exact(km.Model(rules), 6), np.log(0.7 / 0.2 * 2.5**5 * 0.5 / 0.3)
    mirrored = chain.cumulant_function(-affinity - s)
    assert chain.cumulant_function(s) == pytest.approx(mirrored, abs=1e-11)
    assert chain.rate_function(-0.1) - chain.rate_function(0.1) == pytest.approx(0.1 * affinity)


@pytest.mark.parametrize(
    ("model", "size"),
    [(km.KLS(J=1, E=0, T=0.4), 10), (km.KLS(J=-1, E=0, T=3, lattice="honeycomb"), (2, 3))],
)
def test_the_einstein_relation(model, size):
    state, sites = km.solve_exact(model, size, 0.5), 12 if model.lattice else 10
    nudged = km.solve_exact(model.replace(E=1e-5 * np.array([1, 2])), size, 0.5).flux / [1e-5, 2e-5]
    expected = 2 * model.parameters["T"] * (2 * nudged[0] - nudged[1])
    assert sites * state.current_variance == pytest.approx(expected, 1e-5)


def test_one_particle_counts_as_poisson_or_bernoulli_does():
    s, j = np.array([-20, -1, 3]), np.array([0.01, 0.4, 2])
    free = km.solve_exact(km.TASEP(q=2), 5, 0.2)
    assert free.cumulants(4) == pytest.approx(2 / 5.0 ** np.arange(1, 5))
    assert free.cumulant_function(s) == pytest.approx(2 * np.expm1(s / 5))
    assert free.rate_function(j) == pytest.approx(5 * j * np.log(5 * j / 2) - 5 * j + 2, abs=1e-10)
    assert free.rate_function([0, -0.1]) == pytest.approx([2, np.inf])
    car = km.solve_exact(km.NagelSchreckenberg(p=0.25), 5, 0.2)
    assert car.cumulants(3) == pytest.approx([0.75 / 5, 0.1875 / 25, -0.09375 / 125])
    assert car.cumulant_function(s) == pytest.approx(np.log(0.25 + 0.75 * np.exp(s / 5)))
    assert car.rate_function([0.2, 0.21]) == pytest.approx([-np.log(0.75), np.inf])


def test_the_cumulants_are_the_derivatives_of_the_cumulant_function():
    state = km.solve_exact(km.NagelSchreckenberg([0.25, 0.5], vmax=2), 8, 0.25)
    series = state.cumulants(8) / np.cumprod(np.arange(1, 9)) @ 0.1 ** np.arange(1, 9)
    assert state.cumulant_function(0.1) == pytest.approx(series, 1e-10)


def test_a_rare_history_may_survive_where_the_lattice_dies_out():
    with pytest.warns(km.PhysicsWarning, match="absorbing"):
        state = km.solve_exact(km.Model({"10 -> 01": 1, "1 -> 0": 0.5}), 3, 1 / 3)
    assert not state.cumulants(3).any()
    assert state.cumulant_function([-1, 0.3]) == pytest.approx([0, 0])
    assert state.cumulant_function(3) == pytest.approx(np.e - 1.5)  # the last particle hops on


def test_what_has_no_answer_is_refused_or_warned_of():
    with pytest.warns(km.PhysicsWarning, match="stationary states"):
        mixed = km.solve_exact(km.Model({"110 -> 101": 1}), 6, 0.5)
        uneven = km.solve_exact(
            km.Model({"10 -> 01": 1, "12 -> 00": 1, "11 -> 22": 1}), 4, (0.5, 0.2)
        )
    assert mixed.cumulants(1) == pytest.approx(mixed.flux)
    with pytest.raises(km.InputError, match="differs between the"):
        uneven.cumulants(2)
    cold = km.solve_exact(km.Model({"1 <-> 2": 1, "3 <-> 0": 1, "2 <-> 3": 1e-18}), 2)
    with pytest.raises(km.ConvergenceError, match="relaxes too slowly"):
        cold.cumulants(2, "1 -> 2")
    state = km.solve_exact(OPEN, 4)
    with pytest.warns(km.PhysicsWarning, match="too small"):
        state.cumulant_function(1e-14)
    for call, words in (
        (lambda: state.cumulants(0), "order must be"),
        (lambda: state.cumulants(11), "limit is 10"),
        (lambda: state.cumulants(2, "density"), "of is 'flux', or a rule"),
        (lambda: state.cumulants(2, "hop"), "unknown rule"),
        (lambda: state.cumulant_function(1e4), "s must lie between"),
        (lambda: state.rate_function(np.inf), "must be finite"),
    ):
        with pytest.raises(km.InputError, match=words):
            call()
