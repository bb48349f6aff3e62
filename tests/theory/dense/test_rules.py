"""The 2D closures of any rules: their three forms agree, and they give known answers."""

import pickle

import jax
import numpy as np
import pytest
import scipy.linalg
import sympy

import klsmft as km
from klsmft.closures.choice import choose_closure
from klsmft.hierarchy.balance import balance
from klsmft.lattices.cluster import parse_cluster
from klsmft.lattices.lattice import SQUARE
from klsmft.models.model import dynamics_of
from klsmft.theory.accelerated.contracted import ContractedWindows
from klsmft.theory.dense.windows import WindowNetwork
from klsmft.theory.time.equations import invariants_of

BIRTHS = ["10 -> 11", "01 -> 11", "1/0 -> 1/1", "0/1 -> 1/1"]
CONTACT = km.Model({"1 -> 0": 1} | dict.fromkeys(BIRTHS, "b / 4"))
# A diagonal hop and a diagonal neighbour put loops into the pair closure's windows.
CROOKED = km.Model({"1*/*0 -> 0*/*1": 0.7, "1*/*0 -> 1*/*1": 0.4, "110 -> 101": 1.3, "1 -> 0": 0.2})
SPECIES = km.Model({"10 -> 01": 1, "02 -> 20": 0.5, "1/2 -> 2/1": 0.3, "21 -> 22": 0.7})


def theories(model, n):
    closure = choose_closure(model, parse_cluster(n, SQUARE))
    return WindowNetwork(closure), ContractedWindows(closure)


def rates_of(model):
    values = {sympy.Symbol(name): value for name, value in model.parameters.items()}
    return np.array([float(rate.subs(values)) for rate in dynamics_of(model).rates])


def correlated_table(theory):
    filling = np.arange(2.0, 2 + theory.states)
    table = np.exp(theory.log_random_table(filling / filling.sum()))
    basis = scipy.linalg.null_space(invariants_of(theory)[0])
    push = basis @ np.random.default_rng(0).normal(size=basis.shape[1])
    return table + 0.7 * push / abs(push / table).max()


CASES = {
    "kls-2": (km.KLS(-1, 1, 3.4, dim=2), 2),
    "crooked-2": (CROOKED, 2),
    "species-1": (SPECIES, 1),
    "species-2": (SPECIES, 2),
    "contact-2x2": (CONTACT.replace(b=3), 4),
}


@pytest.mark.slow
@pytest.mark.parametrize(("model", "n"), CASES.values(), ids=CASES)
def test_symbols_lists_and_contraction_agree(model, n):
    listed, contracted = theories(model, n)
    table, log_rates = correlated_table(listed), np.log(rates_of(model))
    change = np.asarray(jax.jit(listed.change)(np.log(table), log_rates))
    assert jax.jit(contracted.change)(np.log(table), log_rates) == pytest.approx(change, abs=1e-13)

    def read(values, pattern):
        """A pattern's probability, or its change, from the first shape that holds it."""
        sites = {site for site, _ in pattern}
        shape = next(shape for shape in listed.cluster.shapes if sites <= set(shape))
        pairs = zip(values, listed.cluster.patterns(listed.states), strict=True)
        return sum(v for v, p in pairs if set(pattern) <= set(p) and set(dict(p)) == set(shape))

    closed = km.close(km.derive(model, n))
    filling = [read(table, (((0, 0), s),)) for s in range(1, listed.states)]
    densities = [np.dot(law, filling) for law in model.conserved]
    unknowns = [read(table, unknown.pattern) for unknown in closed.unknowns]
    expected = [read(change, unknown.pattern) for unknown in closed.unknowns]
    assert np.any(expected)
    module = {}
    exec(closed.python(), module)
    assert module["closed_equations"](unknowns, *densities)[0] == pytest.approx(expected, abs=1e-13)
    values = dict(zip(closed.unknowns + closed.densities, unknowns + densities, strict=True))
    last = closed[list(closed)[-1]].doit(deep=False)
    assert float(last.rhs.xreplace(values)) == pytest.approx(expected[-1], abs=1e-13)


@pytest.mark.parametrize(
    ("model", "n"), [(CROOKED, (2, 3)), (SPECIES, 4), (CROOKED, (1, 3))], ids=["2x3", "2x2", "1x3"]
)
def test_a_random_filling_starts_to_change_as_the_exact_equations_say(model, n):
    _, theory = theories(model, n)
    filling, rates = np.array([0.5, 0.3, 0.2] if model is SPECIES else [0.7, 0.3]), rates_of(model)
    change = jax.jit(theory.change)(theory.log_random_table(filling), np.log(rates))
    for found, pattern in list(
        zip(np.asarray(change), theory.cluster.patterns(theory.states), strict=True)
    )[::7]:
        terms = balance(dynamics_of(model), pattern).items()
        exact = sum(k * rates[w] * filling[[s for _, s in p]].prod() for (w, p), k in terms)
        assert found == pytest.approx(exact, abs=1e-14)


@pytest.mark.slow
def test_contact_process_in_the_pair_closure():
    """The density is 3(b - 4/3) / (3b - 1) above b = 4/3, and 0 below."""
    b = np.array([1.0, 1.5, 4.0])
    expected = np.maximum(3 * b - 4, 0) / (3 * b - 1)
    assert km.solve(CONTACT.replace(b=b), 2).density == pytest.approx(expected, abs=1e-8)


def test_what_would_take_hours_to_relax_is_refused():
    with pytest.raises(km.TooLargeError, match="a step in time takes"):
        km.solve(CONTACT.replace(b=2), (5, 2))


@pytest.mark.slow
def test_the_square_evolves_from_a_checkerboard_to_its_steady_state():
    hops = {"10 -> 01": 1, "110 -> 101": 2, "1/0 -> 0/1": 0.5, "0/1 -> 1/0": 0.5}
    model = km.Model(hops)
    run = km.evolve(model, 4, times=[0, 300], initial="10/01")
    assert run.flux[0] == pytest.approx(0.5)
    assert run.probability("101/010/101")[0] == pytest.approx(0.5)
    assert run.flux[1] == pytest.approx(float(km.solve(model, 4, 0.5).flux), abs=1e-8)


@pytest.mark.parametrize(("n", "count"), [(1, 0), (2, 2), (4, 9), ((3, 2), 43), ((3, 3), 399)])
def test_number_of_unknowns(n, count):
    assert len(km.close(km.derive(km.KLS(dim=2), n)).unknowns) == count


def test_the_square_is_read_with_its_sums_unexpanded():
    closed = km.close(km.derive(km.KLS(dim=2), 4))
    text = " ".join(closed.text().split())
    assert "dP(11)/dt = mean_A ((-s5 + s8) (u_1 - u_2))" in text
    assert "s_A = (s1 s2 s3 s4 / s5 s6 s7 s8 / s9 s10 s11 s12)" in text
    assert "In window A, (s6, s7) goes from (1, 0) to (0, 1)" in text
    assert "F = mean_A (u_1 - u_2)" in text
    assert pickle.loads(pickle.dumps(closed["11"])) == closed["11"]
    with pytest.raises(km.TooLargeError, match=r"2\^18 terms"):
        km.close(km.derive(km.KLS(dim=2), (3, 2)))["11"].doit()


def test_latex_has_no_overfull_line(compiles):
    kls = km.KLS(dim=2)
    cases = [(kls, 1), (kls, 2), (kls, 4), (CROOKED, 2), (SPECIES, 4), (CONTACT, 4)]
    closed = [km.close(km.derive(model, n)) for model, n in cases]
    compiles(*(equations.latex(standalone=True) for equations in [*closed, km.derive(CONTACT, 4)]))
