"""The theory on crystals, against separate programs, closed forms and other descriptions."""

import itertools

import jax
import numpy as np
import pytest

import klsmft as km
from klsmft.closures.regions import around, counting_numbers
from klsmft.lattices.cluster import parse_cluster
from klsmft.lattices.named import NAMES, as_lattice
from klsmft.models.rates.evaluation import evaluate_log_rates, evaluate_rates
from klsmft.models.rates.expressions import parse_expression

slow = pytest.mark.slow
UNCHECKED = {"check_stability": False}
NEIGHBOURS = dict(zip(NAMES, (4, 6, 3, 4, 6, 8, 12, 4), strict=True))


def marked(rows, quick):
    return [row if row[:2] in quick else pytest.param(*row, marks=slow) for row in rows]


def enlarged(lattice, turn=None):
    """Two cells along the first vector as one, with the same kinds; and rotated."""
    vectors, positions = np.array(lattice.vectors), np.array(lattice.positions)
    positions = np.vstack([positions, positions + vectors[0]])[::-1] + 0.37
    vectors[0] *= 2
    turn = np.eye(len(vectors[0])) if turn is None else turn
    return km.Lattice(vectors @ turn.T, positions @ turn.T, 1.1, kinds=(2 * lattice.kinds)[::-1])


@pytest.mark.parametrize(
    ("lattice", "n", "T", "fluxes"),
    marked(
        [
            ("square", 2, 3.4, [0.04381310]),
            ("square", "loops", 3.4, [0.03738349]),
            ("honeycomb", 2, 2.5, [0.04334272, 0.03572749]),
            ("honeycomb", "loops", 2.5, [0.04105365, 0.03270341]),
            ("triangular", 2, 5.5, [0.04953231, 0.06011067]),
            ("triangular", "loops", 5.5, [0.05301237, 0.05456129]),
            ("kagome", 2, 3.4, [0.04882671, 0.04735955]),
            ("kagome", "loops", 3.4, [0.05488287, 0.04344967]),
            ("cubic", 2, 7, [0.02634437, 0.03456797]),
            ("cubic", "loops", 7, [0.02509296]),
            ("diamond", 2, 4, [0.02807994, 0.03041620]),
        ],
        [("honeycomb", 2), ("triangular", "loops")],
    ),
)
def test_the_kls_flux(lattice, n, T, fluxes):
    """The values are from a separate program."""
    gas = km.KLS(J=[-1, 1], E=[1, 2], T=T, lattice=lattice)
    state = km.solve(gas, n, density=[0.5, 0.3], **UNCHECKED)
    np.testing.assert_allclose(state.flux[: len(fluxes)], fluxes, atol=6e-9, rtol=0)
    np.testing.assert_allclose(state.density, [0.5, 0.3])
    np.testing.assert_allclose(state.flux_vector[:, 0], state.flux, rtol=1e-12)


@pytest.mark.parametrize(
    ("lattice", "n", "J", "expected"),
    marked(
        [
            ("honeycomb", 2, -1, 2 / np.log(3)),
            ("fcc", 2, 1, 2 / np.log(1.2)),
            ("triangular", "loops", 1, 3.915230),
        ],
        [],
    ),
)
def test_the_ordering_temperatures_of_bethe_and_kikuchi(lattice, n, J, expected):
    gas = km.KLS(J=J, E=0, lattice=lattice)
    found = km.critical_point(gas, n, "T", (0.8 * expected, 1.3 * expected), 0.5)
    assert found.value == pytest.approx(expected, abs=2e-5)
    assert np.linalg.norm(found.wave_vector) < 2e-3


@slow
def test_two_site_energies_give_fermi_occupations():
    gas = km.KLS(J=0, E=0, T=[0.7, 0.1], lattice="honeycomb", energies={"B": 1.0})
    state = km.solve(gas, 2, 0.3, **UNCHECKED)
    a, b = np.asarray(state.site_densities).T
    np.testing.assert_allclose(np.log(a / (1 - a)) - np.log(b / (1 - b)), [1 / 0.7, 10], rtol=1e-8)
    np.testing.assert_allclose((a + b) / 2, 0.3)
    np.testing.assert_allclose(state.probability("10 from A to B"), a * (1 - b))


@slow
def test_the_deeper_sites_are_filled_where_the_other_order_is_metastable():
    """Plain Newton steps from the random filling end on the wrong branch at several of these."""
    T, energy = [1.6, 1.55, 1.4, 1.25, 1.05], [0.03, 0.1, 0.3, 0.6, 1]
    gas = km.KLS(J=-1, E=0.3, T=T, lattice="honeycomb", energies={"B": energy})
    assert (km.solve(gas, 2, 0.5, **UNCHECKED).site_densities[:, 0] > 0.85).all()


@slow
def test_equal_sites_stay_equal_below_the_transition_with_a_warning():
    gas = km.KLS(J=-1, E=0.3, T=np.linspace(1.2, 1.7, 51), lattice="honeycomb")
    with pytest.warns(km.PhysicsWarning, match="order among the sites of its cell"):
        np.testing.assert_allclose(km.solve(gas, 2, 0.5).site_densities, 0.5, atol=1e-9)


@slow
@pytest.mark.parametrize(("name", "n"), [("honeycomb", 2), ("triangular", "loops"), ("cubic", 2)])
def test_a_larger_cell_that_is_rotated_with_the_field_gives_the_same(name, n):
    lattice = as_lattice(name)
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(lattice.dim,) * 2))[0]
    field = np.array([1, 0.4, -0.7])[: lattice.dim]
    options = {"J": -0.6, "E": 1.5, "T": 3.5, "energies": {lattice.kinds[-1]: 0.8}}
    small = km.KLS(lattice=lattice, direction=field, **options)
    large = km.KLS(lattice=enlarged(lattice, turn), direction=turn @ field, **options)
    one, other = (km.solve(gas, n, 0.35, **UNCHECKED) for gas in (small, large))
    assert other.flux == pytest.approx(float(one.flux), rel=1e-9)
    np.testing.assert_allclose(other.flux_vector, turn @ one.flux_vector, rtol=1e-8)
    assert other.probability("11") == pytest.approx(float(one.probability("11")), rel=1e-9)
    if n == 2:
        one, other = (km.growth_rates(gas, n, 0.35, k=0.4) for gas in (small, large))
        assert other == pytest.approx(one, rel=1e-8)


@slow
@pytest.mark.parametrize(("n", "other"), [(1, 1), (2, 2), ("loops", (2, 2))])
def test_the_square_lattice_by_name_is_that_of_dim_2(n, other):
    def results(gas, n):
        return [
            km.evolve(gas, n, 0.4, times=0.7).flux,
            km.flux_gradient(gas, n, 0.4, **UNCHECKED).parameters["J"],
            km.growth_rates(gas, n, 0.4, k=0.7, k_across=1.9),
            km.diffusion_coefficient(gas, n, 0.4, across=True),
        ]

    by_name, as_grid = km.KLS(-1, 1, 5, lattice="square"), km.KLS(-1, 1, 5, dim=2)
    np.testing.assert_allclose(results(by_name, n), results(as_grid, other), rtol=2e-6)


@slow
def test_a_reaction_that_reads_the_same_both_ways_counts_once_on_each_bond():
    grid = km.example_model("zgb").replace(k=5, y=0.4)
    named = km.Model(grid.rules, grid.parameters, lattice="square")
    one, other = (km.solve(model, 2, (0, 0), **UNCHECKED) for model in (grid, named))
    assert other.frequency("CO2") == pytest.approx(float(one.frequency("CO2")), rel=1e-7)


@slow
def test_separate_channels_are_chains_with_longer_steps():
    """Each keeps its own density, although the cell has two."""
    channels = km.Lattice([(9, 0), (0, 6)], [(0, 0), (0, 3), (4, 1), (4, 4)], cutoff=3.1)
    with pytest.warns(km.PhysicsWarning, match=r"no path of hops runs along the field.*\(0, 1\)"):
        km.KLS(lattice=channels)
    state = km.solve(km.KLS(J=-1, E=0.5, T=2, lattice=channels, direction="b"), 2, 0.4)
    assert state.flux == pytest.approx(
        3 * float(km.solve(km.KLS(-1, 1.5, 2), 2, 0.4).flux), rel=1e-9
    )


@slow
def test_rings_and_the_bonds_outside_them_are_exact_on_a_tree_of_triangles():
    """At E = 0 the gas on a chain of triangles and links follows from a transfer matrix."""
    bonds = [(0, 1, 0), (1, 2, 0), (0, 2, 0), (2, 0, 1)]
    lattice = km.Lattice([(3, 0)], [(0, 0), (0.5, 1), (1, 0)], bonds=bonds)
    z, y = 0.8, np.exp(4 * 0.3)
    cells = np.array(list(itertools.product((0, 1), repeat=3)))
    inner = z ** cells.sum(1) * y ** (cells.sum(1) * (cells.sum(1) - 1) / 2)
    matrix = np.sqrt(np.outer(inner, inner)) * y ** np.outer(cells[:, 2], cells[:, 0])
    left, right = (np.linalg.matrix_power(m / 200, 200).sum(1) for m in (matrix.T, matrix))
    densities = left * right @ cells / (left @ right)
    gas = km.KLS(J=0.3, E=0, T=1, lattice=lattice)
    np.testing.assert_allclose(km.solve(gas, "loops", densities.mean()).site_densities, densities)


def resistor_network(lattice, conductances):
    """σ of independent carriers: Σ g d dᵀ per site, with the site potentials that minimise it."""
    steps = np.array([lattice.vector(*bond) for bond in lattice.bonds])
    joins = np.array(
        [np.eye(len(lattice.cell))[[a[-1], b[-1]]].T @ [-1, 1] for a, b in lattice.bonds]
    )
    root = np.sqrt(conductances)[:, None]
    left = root * (steps - joins @ np.linalg.lstsq(root * joins, root * steps)[0])
    return left.T @ left / len(lattice.cell)


@slow
@pytest.mark.parametrize("barrier", [1.5, pytest.param(32, marks=slow)])
def test_without_interaction_the_conductivity_is_that_of_a_resistor_network(barrier):
    """One bond is fast, and leads nowhere by itself."""
    cell = as_lattice("honeycomb")
    bonds = [(0, 1, (0, 0), "fast"), (1, 0, (1, 0), "slow"), (1, 0, (0, 1), "slower")]
    lattice = km.Lattice(cell.vectors, cell.positions, bonds=bonds)
    barriers = {"fast": 0, "slow": barrier, "slower": barrier + 1}
    gas = km.KLS(J=0, E=0, T=1, lattice=lattice, barriers=barriers)
    expected = 0.21 * resistor_network(lattice, np.exp([-barriers[x] for x in lattice.bond_kinds]))
    np.testing.assert_allclose(km.conductivity(gas, 2, 0.3, **UNCHECKED), expected, rtol=1e-6)
    if barrier > 30:
        with pytest.warns(km.PhysicsWarning, match="lost in the round-off"):
            km.solve(gas.replace(E=0.1), 2, 0.3, **UNCHECKED)


@slow
def test_the_conductivity_in_a_field_is_the_slope_of_the_flux():
    def flux(field):
        gas = km.KLS(-0.5, np.hypot(*field), 2, lattice="honeycomb", direction=field, **energy)
        return np.asarray(km.solve(gas, 2, 0.4, **UNCHECKED).flux_vector)

    energy, field = {"energies": {"A": 0.3}, "acceptance": "glauber"}, np.array([0.6, 0.8])
    gas = km.KLS(-0.5, 1, 2, lattice="honeycomb", direction=field, **energy)
    slopes = [(flux(field + step) - flux(field - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(km.conductivity(gas, 2, 0.4), np.transpose(slopes), rtol=1e-6)


@slow
def test_the_flux_can_be_differentiated_by_jax():
    def flux(J):
        return km.solve(km.KLS(J, 1, 5.5, lattice="triangular"), 2, 0.5, **UNCHECKED).flux

    assert jax.grad(flux)(-1.0) == pytest.approx(
        float(flux(-0.9999) - flux(-1.0001)) / 2e-4, rel=1e-6
    )


@pytest.mark.parametrize("name", NAMES)
def test_neighbours_are_one_apart_and_independent_sites_are_weighed_exactly(name):
    lattice = as_lattice(name)
    assert {len(lattice.neighbours(site)) for site in lattice.cell} == {NEIGHBOURS[name]}
    np.testing.assert_allclose([np.linalg.norm(lattice.vector(*b)) for b in lattice.bonds], 1)
    for n in (2, "loops"):
        window = around(parse_cluster(n, lattice), lattice.bonds[0], lattice.bonds[0])
        counts = counting_numbers(window.clusters)
        for site in window.sites:
            assert sum(c for region, c in counts.items() if site in region) == 1


@pytest.mark.parametrize("acceptance", ["metropolis", "glauber"])
def test_rates_that_are_evaluated_together_are_those_one_by_one(acceptance):
    """Also in the limits of an infinite field, and of T = 0."""
    kinds = {"energies": {"A": 1.0}, "barriers": {"A-B": [0.3, 0, 0]}}
    gas = km.KLS(
        -0.25, [0.7, np.inf, 2], [1.3, 1, 0], lattice="kagome", acceptance=acceptance, **kinds
    )
    rates = (*gas._dynamics.rates, *map(parse_expression, ("2", "J^2", "exp(1 + 9*J/T + E/T)")))
    for evaluate in (evaluate_rates, evaluate_log_rates):
        together, apart = (evaluate(rates, gas.parameters, xp) for xp in (jax.numpy, np))
        np.testing.assert_allclose(together, apart, rtol=1e-13)


@slow
def test_counts_on_a_line_are_the_letters_of_a_chain():
    """The birth changes one site of two, and counts a neighbour of the other."""
    counted = {"10 -> 11": "2 / (1 + neighbours(0))", "1 -> 0": "0.3 + neighbours(0)^2 / 4"}
    death = {"rate": "0.3 + (a + b)^2 / 4", "displacement": 0}
    spelled = {"a10 -> a11": "2 / (1 + a)", "a1b -> a0b": death}
    line = km.Model(counted, lattice=km.Lattice(1, cutoff=1))
    chain = km.Model(spelled, symmetry="mirror")
    one, other = (km.evolve(model, 2, 0.3, times=[1, 9]) for model in (line, chain))
    np.testing.assert_allclose(one.probability("11"), other.probability("11"), rtol=1e-6)
