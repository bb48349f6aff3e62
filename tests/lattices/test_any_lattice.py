"""The theory on lattices that are defined here, by their cell alone."""

import itertools

import numpy as np
import pytest
import sympy

import klsmft as km
from klsmft.closures.regions import around, counting_numbers
from klsmft.lattices.cluster import parse_cluster
from klsmft.lattices.lattice import SQUARE, Lattice
from klsmft.models.dynamics import Dynamics
from klsmft.models.expressions import parse_expression
from klsmft.models.rules import Rule

H = 0.75**0.5
TRIANGULAR = Lattice.from_cell([(1, 0), (0.5, H)], [(0, 0)], cutoff=1.1)
HONEYCOMB = Lattice.from_cell([(2 * H, 0), (H, 1.5)], [(0, 0), (H, 0.5)], cutoff=1.1)
KAGOME = Lattice.from_cell([(2, 0), (1, 2 * H)], [(0, 0), (1, 0), (0.5, H)], cutoff=1.1)
slow = pytest.mark.slow


def hops(lattice):
    """The KLS hop over each bond, both ways, in every state of the sites around it."""
    for bond in lattice.bonds:
        near = sorted({site for end in bond for site in lattice.neighbours(end)} - set(bond))
        for (start, end), others in itertools.product(
            (bond, bond[::-1]), itertools.product((0, 1), repeat=len(near))
        ):
            state = dict(zip(near, others, strict=True))
            left, met = (sum(state.get(x, 0) for x in lattice.neighbours(y)) for y in (start, end))
            step = round(float(lattice.position(end)[0] - lattice.position(start)[0]), 14)
            rate = parse_expression(f"min(1, exp(({step}*E - {4 * (left - met)}*J) / T))")
            sites = tuple(sorted([*near, *bond]))
            before, after = (tuple(state.get(x, int(x == y)) for x in sites) for y in (start, end))
            yield Rule(sites, before, after, rate, (step,), "hop")


def kls_on(lattice, **values):
    dynamics = Dynamics(tuple(hops(lattice)), 2, lattice, "random-sequential")
    return km.Model._unflatten(("KLS", None, dynamics, (), tuple(values)), values.values())


@pytest.mark.parametrize(
    ("lattice", "temperature", "n", "fluxes"),
    [
        pytest.param(HONEYCOMB, 2.5, 2, [0.04334272, 0.03572749], id="honeycomb pairs"),
        pytest.param(HONEYCOMB, 2.5, "loops", [0.04105365, 0.03270341], id="hexagons", marks=slow),
        pytest.param(TRIANGULAR, 5.5, 2, [0.04953231, 0.06011067], id="pairs", marks=slow),
        pytest.param(
            TRIANGULAR, 5.5, "loops", [0.05301237, 0.05456129], id="triangles", marks=slow
        ),
        pytest.param(KAGOME, 3.4, "loops", [0.05488287, 0.04344967], id="kagome", marks=slow),
    ],
)
def test_the_kls_flux(lattice, temperature, n, fluxes):
    """The values are from a separate program."""
    gas = kls_on(lattice, J=np.array([-1.0, 1]), E=np.array([1.0, 2]), T=temperature)
    state = km.solve(gas, n, density=[0.5, 0.3], check_stability=False)
    np.testing.assert_allclose(state.flux, fluxes, atol=6e-9, rtol=0)
    np.testing.assert_allclose(state.density, [0.5, 0.3])


@pytest.mark.parametrize(
    ("lattice", "neighbours", "loops"),
    [(SQUARE, 4, [4]), (TRIANGULAR, 6, [3, 3]), (HONEYCOMB, 3, [6]), (KAGOME, 4, [3, 3])],
)
def test_bonds_and_loops(lattice, neighbours, loops):
    assert {len(lattice.neighbours(site)) for site in lattice.cell} == {neighbours}
    assert list(map(len, lattice.loops())) == loops


@pytest.mark.parametrize("n", [1, 2, "loops"])
@pytest.mark.parametrize("lattice", [SQUARE, TRIANGULAR, HONEYCOMB, KAGOME])
def test_the_factors_of_a_window_multiply_to_its_regions(lattice, n):
    window = around(parse_cluster(n, lattice), lattice.bonds[0], lattice.bonds[0])
    counts = counting_numbers(window.clusters)
    for site in window.sites:  # so that independent sites are described exactly
        assert sum(c for region, c in counts.items() if site in region) == 1
    product = window.weight([(site, 0) for site in window.sites], lambda p: sympy.Symbol(str(p)))
    assert sorted(product.as_powers_dict().values()) == sorted(counts.values())
