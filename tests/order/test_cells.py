"""A larger cell describes the same lattice and the same equations."""

import itertools

import numpy as np
import pytest

import klsmft as km
from klsmft.cli import parsing
from klsmft.lattices.named import NAMES, as_lattice
from klsmft.lattices.period import count_cells, small_waves, waves_in
from klsmft.lattices.supercell import holding, supercell

SKEW = {2: ((2, -1), (1, 2)), 3: ((1, 1, 0), (-1, 2, 1), (0, 1, -1))}


@pytest.mark.parametrize("name", NAMES)
def test_a_supercell_has_the_bonds_that_a_cutoff_finds(name):
    lattice = as_lattice(name)
    larger = supercell(lattice, SKEW[lattice.dim])
    assert larger.bonds == km.Lattice(larger.vectors, larger.positions, cutoff=1.05).bonds
    for cell in itertools.product((-3, 0, 2), repeat=lattice.dim):
        own = larger.own_site(site := (*cell, lattice.classes - 1))
        np.testing.assert_allclose(larger.position(own), lattice.position(site), atol=1e-12)
        assert larger.primitive_site(own) == site


@pytest.mark.parametrize("name", ["triangular", "fcc"])
def test_the_cell_of_a_wave_is_the_smallest_that_holds_it(name):
    lattice = as_lattice(name)
    for k in small_waves(lattice.dim):
        period = holding(lattice, [k])
        repeats = next(q for q in range(1, 5) if np.allclose(np.cos(q * k), 1))
        assert count_cells(period) == repeats
        assert np.isclose(waves_in(period), k).all(1).any()


@pytest.mark.parametrize(
    ("period", "message"),
    [
        ("Auto", '"auto"'),
        (0, "at least 1"),
        (1.5, "whole number"),
        (True, "whole number"),
        ((2, 2, 2), "for each direction"),
        ([(1, 1), (1,)], "for each direction"),
        ([(1, 1), (2, 2)], "independent"),
        ([(1, 0.5), (0, 1)], "whole numbers"),
        ((9, 9), "64 cells"),
        (10**30, "64 cells"),
        ((6, 6), "rules"),
    ],
)
def test_a_bad_period_is_refused(period, message):
    with pytest.raises(km.InputError, match=message):
        km.solve(km.KLS(J=-1, E=1, T=2, dim=2), 2, 0.5, period=period)


def test_a_period_is_refused_where_it_has_no_meaning():
    with pytest.raises(km.InputError, match="size="):
        km.solve(km.NagelSchreckenberg(p=0.5), 2, 0.5, period=2)
    with pytest.raises(km.InputError, match="infinite lattice"):
        km.solve(km.TASEP(q=1), 2, 0.5, size=8, period=2)
    with pytest.raises(km.InputError, match="solve reports"):
        km.derive(km.TASEP(), 2, period="auto")
    with pytest.raises(km.InputError, match="does not fit"):
        km.simulate(km.KLS(J=-1, E=1, T=2, dim=2), 9, 0.5, period=2)
    with pytest.raises(km.InputError, match="2x2"):
        parsing.period("checkerboard")


def test_the_mean_field_equations_of_two_sublattices():
    """For the TASEP, da/dt = q [b (1 - a) - a (1 - b)] = q (b - a)."""
    closed = km.close(km.derive(km.TASEP(), 1, period=2))
    (b,), (c,), q = closed.unknowns, closed.densities, km.TASEP().symbols["q"]
    (equation,) = closed.values()
    assert (equation.rhs - q * (2 * c - 2 * b)).expand() == 0
    a = 2 * c - b
    assert (closed.flux - q * (a * (1 - b) + b * (1 - a)) / 2).expand() == 0


@pytest.mark.slow
def test_a_wave_on_a_chain_decays_as_on_a_ring_taken_site_by_site():
    gas, start = km.KLS(J=-0.5, E=1, T=1), {"times": [0, 0.5, 2], "initial": "110"}
    ours, ring = km.evolve(gas, 3, period=3, **start), km.evolve(gas, 3, size=6, **start)
    np.testing.assert_allclose(ours.site_densities, ring.density_profile[:, :3], atol=1e-6)
    np.testing.assert_allclose(ours.flux, ring.flux, atol=1e-6)
    np.testing.assert_allclose(ours.probability("1*01"), ring.probability("1*01"), atol=1e-6)
