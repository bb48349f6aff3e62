"""How often each rule fires, in theory, on exact lattices and in simulation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_chains import check_rules
from small_chains import CHAINS, BruteForce

import klsmft as km

pytestmark = pytest.mark.filterwarnings("ignore::klsmft.PhysicsWarning")
slow = pytest.mark.slow

# Without interaction, each site is in state 0, 1 or 2 with the chances 1 : 2 : 3 of its lifetimes.
CYCLE = km.Model(
    {"0 -> 1": 1, "1 -> 2": {"rate": 0.5, "name": "fold"}, "2 -> 0": "1/3", "ab -> ba": 0.1}
)
SPECIES = CHAINS["two species"]


def test_a_rule_is_found_by_its_name_or_by_any_spelling_of_its_text():
    model = km.Model(
        {"a10 <-> a01": [{"rate": 1, "name": "ahead"}, 0.25], "1 -> 0": 1, "0 -> 1": 1}
    )
    state = km.solve_exact(model, 4)
    expected = {"ahead": 0.25, "a10→a01": 0.25, "a01 -> a10": 0.0625, " a10 ⇌ a01": 0.3125}
    for rule, frequency in {**expected, "110 -> 101": 0.125, "1 <-> 0": 1}.items():
        assert state.frequency(rule) == pytest.approx(frequency), rule


@pytest.mark.parametrize("asked", ["Fold", "2 -> 1", "1 <-> 2", "flux", ""])
def test_an_unknown_rule_is_refused_with_those_that_exist(asked):
    with pytest.raises(km.InputError, match="known: fold, 0 -> 1, 1 -> 2, 2 -> 0, ab -> ba"):
        km.solve_exact(CYCLE, 2).frequency(asked)


@pytest.mark.parametrize("name", ["", 3, "flux", "1 -> 0", "a\0b", "x" * 81])
def test_a_bad_name_is_refused(name):
    with pytest.raises(km.InputError, match="name"):
        km.Model({"10 -> 01": {"rate": 1, "name": name}})


def test_a_name_cannot_join_frequencies_of_different_units():
    with pytest.raises(km.InputError, match="at an end and in the bulk"):
        km.Model({rule: {"rate": 1, "name": "loss"} for rule in ("1 -> 0", "1| -> 0|")})


def test_a_name_is_text_and_is_kept(tmp_path):
    name = 'E "q" = $x$'
    model = km.Model({"a10 <-> a01": {"rate": "k", "name": name}}, {"k": 1})
    km.save_model(model, tmp_path / "m.toml")
    assert km.load_model(tmp_path / "m.toml") == model != km.Model({"a10 <-> a01": "k"}, {"k": 1})
    assert (tmp_path / "m.toml").read_text().startswith("format = 3") and name in model.text()
    assert km.solve_exact(model.expanded(), 4, 0.5).frequency(name) == pytest.approx(2 / 3)


@slow
def test_the_turnover_of_independent_sites_counts_all_images():
    """With an instant reaction, 2 (1 - y) v² = y v for the share v of vacant sites."""
    state = km.solve(km.example_model("zgb"), 1)
    assert state.frequency("CO2") == pytest.approx(0.45**2 / 1.1, rel=1e-9)
    assert state.frequency("12 -> 00") == pytest.approx(4 * state.frequency("1/2 -> 0/0"))


@pytest.mark.parametrize("seed", [2, 21, pytest.param(7, marks=slow), pytest.param(11, marks=slow)])
def test_a_random_chain_follows_its_master_equation(seed):
    assert check_rules(seed) == ("right",) * 3


def test_every_way_of_measuring_a_frequency():
    """From a tally of its own, from that of a species, and from the snapshots."""
    run = km.simulate(CYCLE, 50, sweeps=1000, seed=1)
    unlike = 1 - (1 + 4 + 9) / 36
    for rule, expected in {
        "fold": 1 / 6,
        "2 -> 0": 1 / 6,
        "0 -> 1": 1 / 6,
        "ab -> ba": unlike / 10,
    }.items():
        found = run.frequency(rule)
        assert abs(found.value - expected) < 4 * found.error < 0.02 * expected, rule


@pytest.fixture(scope="module")
def results():
    return km.solve(SPECIES, 4), km.solve_exact(SPECIES), km.simulate(SPECIES, sweeps=500)


def assert_agrees(found, expected):
    error = 4.5 * getattr(found, "error", 2e-7)
    assert np.shape(getattr(found, "value", found)) == np.shape(expected)
    assert np.all(abs(getattr(found, "value", found) - expected) < error) and np.all(error < 0.03)


def test_a_chain_of_two_species(results):
    brute, sites = BruteForce(SPECIES), np.array([[0, 2], [-2, 1]])
    profile = [[brute.probability(s, at) for s in "12"] for at in range(4)]
    pairs = [[brute.probability("12", at % 4) for at in row] for row in sites]
    for result in results:
        assert_agrees(result.species_profile, np.array(profile))
        assert_agrees(result.probability("12", at=sites), np.array(pairs))
        for rule in SPECIES.rules:
            assert_agrees(result.frequency(rule), brute.frequency(rule))
        with pytest.raises(km.InputError, match="0 to 2, got at=3"):
            result.probability("12", at=[0, 3])


@slow
def test_the_structure_factor_of_one_species():
    """Independent sites have S = c (1 - c) at every k."""
    k, run = np.array([0, np.pi / 2]), km.simulate(CYCLE, 8, sweeps=2000)
    for result in (km.solve(CYCLE, 2), km.solve_exact(CYCLE, 4), run):
        for species, c in ((1, 1 / 3), (2, 1 / 2), (None, 5 / 6)):
            assert_agrees(result.structure_factor(k, species=species), np.full(2, c * (1 - c)))
        with pytest.raises(km.InputError, match="species 1 to 2"):
            result.structure_factor(k, species=3)


def test_that_of_one_species_of_wide_particles():
    """Labels that are drawn at random add their own noise to a quarter of the whole."""
    motor = km.Model({"a0 -> 0a": 1, "1 <-> 2": 1}, width=2, internal_states=True)
    state, k = km.solve(motor, 2, 0.3), np.array([0.0, 1.0])
    assert_allclose(state.structure_factor(k, species=2), (state.structure_factor(k) + 0.3) / 4)


def test_replicas_show_a_broken_symmetry_that_the_mean_hides():
    rules = {"|0 -> |1": 1, "10 -> 01": 1, "1| -> 0|": 0.1, "12 -> 21": 1}
    bridge = km.Model(rules | {"0| -> 2|": 1, "02 -> 20": 1, "|2 -> |0": 0.1})
    run = km.simulate(bridge, 30, warmup=1500, sweeps=300)
    each = run.by_replica
    excess = each.species_density[:, 0] - each.species_density[:, 1]
    assert np.median(abs(excess)) > 0.7 and 0.2 < (excess > 0).mean() < 0.8
    last = (run.configurations == 1).mean(-1) - (run.configurations == 2).mean(-1)
    assert np.corrcoef(excess, last)[0, 1] > 0.9 and each.species_profile.shape == (64, 30, 2)


def test_the_replicas_of_each_point_add_up_to_its_mean():
    run = km.simulate(km.TASEP(q=np.array([1.0, 2.0])), 20, [0.25, 0.5], sweeps=1000, replicas=8)
    assert (run.by_replica.density == [[0.25], [0.5]]).all()
    assert_allclose(run.by_replica.frequency("10 -> 01").mean(1), run.flux.value, rtol=0.02)
