"""Each array form of the equations against the general route, from SymPy."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import sympy
from kls_points import POINTS
from numpy.testing import assert_allclose

import klsmft as km
from klsmft.analysis.problems.pose import pose
from klsmft.analysis.state import state_of
from klsmft.closures.choice import choose_closure
from klsmft.closures.windows import WindowClosure
from klsmft.lattices.cluster import parse_cluster
from klsmft.lattices.lattice import CHAIN
from klsmft.models.model import cluster_of
from klsmft.theory.accelerated.chain import markov_closure
from klsmft.theory.accelerated.contracted import ContractedWindows
from klsmft.theory.accelerated.matrix_free import ChainKrylov
from klsmft.theory.accelerated.network import ChainNetwork
from klsmft.theory.accelerated.odds_form import ChainOdds
from klsmft.theory.accelerated.rescue import OverdeterminedChain
from klsmft.theory.dense.general import GeneralForm
from klsmft.theory.dense.lowering import lambdify_terms
from klsmft.theory.dense.windows import WindowNetwork

LONG_HOPS = km.Model({"10 -> 01": 1, "1*0 -> 0*1": 0.7, "011 -> 101": 2.5})
PUSHED = km.Model({"10 -> 01": 1, "110 -> 101": 2, "0100 -> 0010": 0.5})
SIDEWAYS = km.Model({"10 -> 01": 1, "110 -> 101": 2, "1/0 -> 0/1": 0.5})
SPECIES = km.example_model("two-species")
CROOKED = km.Model({"10 -> 01": 1, "1/0 -> 0/1": 0.5, "1*/*0 -> 0*/*1": 0.7, "11/0* -> 01/1*": 2})
slow = pytest.mark.slow


def smaller(closure):
    return markov_closure(closure.dynamics, closure.cluster.sites - 1)


def matrix_free(closure):
    return ChainKrylov(closure, ChainOdds(smaller(closure)))


def overdetermined(closure):
    return OverdeterminedChain(closure, ChainNetwork(smaller(closure)))


def in_windows(closure):
    return WindowNetwork(WindowClosure(closure.dynamics, closure.cluster))


ON_A_LINE = [ChainNetwork, ChainOdds, matrix_free, overdetermined]
PLANE = [WindowNetwork, ContractedWindows]


@pytest.mark.parametrize(
    ("model", "density", "n", "forms"),
    [
        pytest.param(PUSHED, 0.4, 3, [*ON_A_LINE, in_windows], id="pushed"),
        pytest.param(SIDEWAYS, 0.4, 2, PLANE, id="pushed in the plane", marks=slow),
        pytest.param(km.KLS(*POINTS.T[:3, :6]), POINTS[:6, 3], 5, ON_A_LINE, id="KLS", marks=slow),
        pytest.param(LONG_HOPS, 0.4, 5, ON_A_LINE[:3], id="long hops", marks=slow),
        pytest.param(SPECIES, (0.2, 0.3), 3, ON_A_LINE, id="species", marks=slow),
        pytest.param(km.NagelSchreckenberg(0.3), 0.4, 3, [ChainOdds], id="parallel"),
        pytest.param(km.KLS(-1, 1, 3.4, dim=2), 0.36, 2, PLANE, id="pairs", marks=slow),
        pytest.param(CROOKED, 0.4, 2, PLANE, id="pairs with loops", marks=slow),
        pytest.param(km.KLS(-1, 1, 3.4, dim=2), 0.36, 4, PLANE, id="square", marks=slow),
    ],
)
def test_array_forms_give_what_the_closed_equations_do(model, density, n, forms):
    closure = choose_closure(model, cluster_of(model, n))
    general, *others = (
        state_of(replace(pose(model, n, density), forms=(form(closure),)).steady("raise"))
        for form in (GeneralForm, *forms)
    )
    for state in others:
        assert_allclose(state.species_flux, general.species_flux, rtol=1e-10)
        assert_allclose(state._solution.tables, general._solution.tables, atol=1e-10)

    # Away from the steady state too.
    log_table = general._solution.tables.reshape(-1, general._problem.forms[0].table_size)[0]
    log_rates = -np.arange(1, 1 + len(model._dynamics.rates)) / 5
    if model.update == "parallel":
        log_rates = np.log([0.4, 0.6])
    expected = jax.jit(general._problem.forms[0].change)(log_table, log_rates)
    assert abs(expected).max() > 1e-4
    for state in others[:2]:
        assert_allclose(
            jax.jit(state._problem.forms[0].change)(log_table, log_rates), expected, atol=1e-13
        )


def test_lowered_sums_have_the_values_that_sympy_gives_them():
    x, y = sympy.symbols("x y")
    sums = [
        (x - 2 * y) ** 3 * (x / 3 + 0.7 * y) / x,
        (sympy.sqrt(x) + y**-0.3) ** 2 * sympy.pi - 2.0 * x,
        (x + y) * (1 / x - 1 / y) / (x - y) ** 2 + sympy.Min(x, y) * sympy.exp(x * (1 - y)),
        (x + y) * (x - y) - x**2 + y**2,
        sympy.Rational(-5, 2),
        sympy.S.Zero,
    ]
    counts, terms = lambdify_terms([x, y], sums)
    expected = [float(each.subs({x: 0.6, y: 0.25})) for each in sums]
    assert_allclose(counts @ terms(np.log([0.6, 0.25])).values, expected, atol=1e-14)
    assert not counts[3].any()


@pytest.mark.parametrize("frequency", [0, 0.1, 1, 10])
@pytest.mark.parametrize("rate", [-1e-2, 1e-2])
def test_a_mode_is_seen_to_grow_or_decay_while_it_oscillates(rate, frequency):
    modes = np.array([[rate, frequency, 0], [-frequency, rate, 0], [0, 0, -30]])
    basis = np.random.default_rng(0).normal(size=(3, 3))
    theory = GeneralForm(choose_closure(km.TASEP(), parse_cluster(2, CHAIN)))
    growth = theory.fastest_growth(basis @ modes @ np.linalg.inv(basis))
    assert growth > 1e-4 if rate > 0 else growth < -1e-4


@pytest.mark.parametrize("n", [3, 4, 5, pytest.param(6, marks=slow)])
def test_under_the_markov_product_every_entry_of_the_table_takes_its_own_equation(n):
    theory = GeneralForm(choose_closure(km.KLS(), parse_cluster(n, CHAIN)))
    own = theory._equations[0][len(theory.changes) :]
    assert_allclose(theory.motion, own)
