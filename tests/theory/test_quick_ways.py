"""The quick ways give the answers of the careful ones, or leave the point to them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import klsmft as km
from klsmft.analysis.problems.dense import attempts
from klsmft.analysis.problems.pose import pose
from klsmft.models.mixing import settles
from klsmft.models.model import dynamics_of
from klsmft.solvers.batching import SLOW_BYTES, Cost
from klsmft.theory.accelerated.light import TreeFlows
from klsmft.theory.choice import light_form

pytestmark = pytest.mark.filterwarnings("ignore::klsmft.PhysicsWarning")
slow = pytest.mark.slow

STEP = {"rate": 35, "displacement": 1}
GENE = {"|0 -> |1": 0.2, "1 -> 2": "k", "20 -> 01": STEP, "2| -> 0|": 35}
DROP_OFF = {"1 -> 0": 0.004, "2 -> 0": 0.004}


def quickly(model, n, density=None):
    """The filling from the first attempt alone; NaN where that fails its own checks."""
    problem = pose(model, n, density)
    (first, _) = attempts.attempts_for(problem.forms, problem.inputs)
    only_first = [((first,), Cost(SLOW_BYTES, 100))]
    found = attempts.in_turn(attempts._attempt_at_point, only_first, problem.inputs)
    return np.where(found["outcome"][..., None], np.nan, found["filling"][..., 0, :])


@pytest.mark.parametrize("n", [6, pytest.param(14, marks=slow)])
def test_rare_patterns_in_time_are_right_to_their_own_digits(n):
    """Independent sites, in which all patterns but one start at 0."""
    times, model = np.array([1e-3, 0.7, 30]), km.Model({"0 -> 1": 0.2, "1 -> 0": 1, "10 <-> 01": 1})
    density = (1 - np.exp(-1.2 * times)) / 6
    evolution = km.evolve(model, n, times=times, initial="0")
    assert_allclose(evolution.probability("1" * n), density**n, rtol=1e-7)


@slow
def test_a_large_cluster_follows_the_ising_chain():
    """Under Glauber's rule the pair correlations obey dC_r/dt = γ (C_r-1 + C_r+1) / 2 - C_r."""
    model = km.Model(
        {"a0b -> a1b": "0.25 + 0.2 * (a + b - 1)", "a1b -> a0b": "0.25 - 0.2 * (a + b - 1)"}
    )
    matrix = 0.4 * (np.eye(60, k=1) + np.eye(60, k=-1)) - np.eye(60)
    matrix[0] = 0
    found = km.evolve(model, 12, 0.5, times=2).pair_correlation(4)
    assert_allclose(4 * found, expm(2 * matrix)[:4, 0], rtol=1e-6)


def test_too_long_a_time_for_a_large_cluster_is_refused():
    with pytest.raises(km.TooLargeError, match="limit for time evolution"):
        km.evolve(km.TASEP(q=1), 17, 0.5, times=1)


@slow
def test_round_off_does_not_choose_a_branch_unnoticed():
    """A majority rule, from equal shares: they stay equal, but any excess would grow."""
    model = km.Model({"110 -> 111": 1, "001 -> 000": 1, "0 <-> 1": 0.01, "10 <-> 01": 0.3})
    for end in (300, 400, 500, 600):
        with pytest.warns(km.PhysicsWarning, match="unstable root"):
            assert km.evolve(model, 1, 0.5, times=end).density == pytest.approx(0.5)


def test_the_flows_of_pairs_are_those_of_their_whole_windows():
    (theory,) = pose(km.example_model("zgb"), 2).forms
    pairs = np.array([[3, 1, 2], [1, 4, 0.5], [2, 0.5, 6]]) / 20
    circulating = 0.01 * np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    asked = np.log([pairs + circulating, pairs]).ravel(), np.log([0.3, 0.5, 2.0])
    light = light_form(theory)
    assert isinstance(light, TreeFlows)
    assert_allclose(jax.jit(light.change)(*asked), jax.jit(theory.change)(*asked), atol=1e-14)


def test_near_the_border_of_two_basins_rough_steps_decide_nothing_wrongly():
    """dc/dt = -c (1 - 4c(1 - c) λ) has its unstable root at 1/4 for λ = 4/3."""
    model = km.Model({"1 -> 0": 1, "110 -> 111": "16/3"})
    offsets = np.array([0.1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8])
    for sign, root in ((1, 0.75), (-1, 0.0)):
        found = quickly(model, 1, 0.25 + sign * offsets)[:, 1]
        assert_allclose(found[~np.isnan(found)], root, atol=1e-13)
        assert not np.isnan(found[:2]).any() and np.isnan(found[-1])


@slow
def test_a_continuum_of_frozen_states_is_left_to_the_careful_way():
    assert np.isnan(quickly(km.Model({"00 -> 11": 1}), 2, 0.0)).all()


@slow
def test_a_pattern_that_no_rule_changes_keeps_its_share():
    """Species 1 never moves, so there is a root for every P(11), and the start picks one."""
    model = km.Model({"21 -> 01": 1.50056e-10, "2 -> 0": 1, "0 -> 2": 1.16037e-4})
    c = np.linspace(0.4, 0.5, 11)
    assert_allclose(km.solve(model, 2, (c, 0.37)).probability("11"), c**2, rtol=1e-8)


def test_the_two_step_gene():
    k = km.PerSite(np.random.default_rng(0).uniform(4, 30, 120))
    state = km.solve(km.Model(GENE | DROP_OFF, {"k": k}, width=10), 10)
    assert state.flux == pytest.approx(0.15947212, abs=5e-9)


BACK = {"01 -> 20": {"rate": 1, "displacement": -1}}
BOTH_WAYS = {"10 -> 01": 1, "02 -> 20": 1, "1 <-> 2": 1}


@pytest.mark.parametrize(
    ("rules", "one_root"),
    [
        (GENE, True),
        (GENE | DROP_OFF | BACK, True),
        ({"1 -> 2": 1, "20 -> 01": STEP}, True),
        ({"|0 -> |1": 1, "1 -> 2": 1, "20 -> 01": STEP}, False),  # nothing leaves
        (GENE | {"1 -> 3": 1}, False),  # a state that is never left
        (GENE | {"11 -> 00": 1}, False),
        ({"1 <-> 2": 0.01, "20 -> 01": STEP, "212 -> 222": 9}, False),  # bistable
        ({"|0 -> |1": 1, "1| -> 0|": 1, "|2 -> |0": 1} | BOTH_WAYS, False),
        ({"10 -> 01": 1, "20 -> 02": 1}, False),
    ],
)
def test_which_motors_are_solved_as_a_root(rules, one_root):
    assert settles(dynamics_of(km.Model(rules))) == one_root


@slow
@pytest.mark.parametrize("entry", [0.2, 50])
def test_that_root_is_where_the_equations_lead(entry):
    model = km.Model(GENE | BACK | {"|0 -> |1": entry, "2| -> 0|": 0.5}, {"k": 4}, width=2)
    late = km.evolve(model, 3, times=2000, size=20)
    assert_allclose(km.solve(model, 3, size=20).species_profile, late.species_profile, atol=1e-6)
