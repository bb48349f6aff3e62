"""Sweeps, plots and the command on crystals."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import klsmft as km
from klsmft.cli import main


@pytest.mark.slow
def test_a_sweep_is_stored_with_its_lattice(tmp_path):
    gas = km.KLS(J=-1, E=1, T=2.5, lattice="honeycomb", energies={"B": 0})
    options = {"parameters": {"energy_B": [0, 1]}, "patterns": ["1 on B"], "gradients": True}
    results = km.sweep(gas, [2, "loops"], 0.5, simulate={"size": 12, "sweeps": 500}, **options)
    km.save_sweep(results, tmp_path / "sweep.nc")
    results = km.load_sweep(tmp_path / "sweep.nc")
    np.testing.assert_allclose(results.flux.sel(energy_B=0), [0.04334272, 0.04105365], atol=1e-8)
    theory = results.probability.sel(n="loops")
    np.testing.assert_allclose(results.simulated_probability, theory, atol=0.03)
    assert 'lattice = "honeycomb"' in results.attrs["model"]


@pytest.mark.slow
def test_the_command_gives_the_conductivity_of_free_hops(tmp_path):
    """On the kagome lattice it is c (1 - c) exp(-barrier / T) / T, with Σ dx² = 1 for each site."""
    barriers = [word for kind in ("A-B", "A-C", "C-B") for word in ("--barrier", f"{kind}=2")]
    line = "--lattice kagome --J 0 --T 1,2,4 --density 0.2 --n 1 --no-check-stability"
    files = ["--csv", str(tmp_path / "sigma.csv"), "--plot", str(tmp_path / "sigma.png")]
    assert not main(["conductivity", *line.split(), *barriers, *files])
    table = pd.read_csv(tmp_path / "sigma.csv", comment="#")
    np.testing.assert_allclose(table.conductivity_yy, 0.16 * np.exp(-2 / table["T"]) / table["T"])


def test_the_arrhenius_plot_gives_the_activation_energy():
    T = np.array([0.5, 1, 2])
    sigma = (np.exp(-0.3 / T) / T)[:, None, None] * np.diag([2, 0, 2])
    ax = km.plot_arrhenius(T, sigma, ax=Figure().subplots())
    assert [line.get_label() for line in ax.lines] == ["along x, z: $E_a$ = 0.3"]


def test_the_picture_of_a_lattice_has_each_bond_at_its_length():
    ax = km.plot_lattice("honeycomb", 2, ax=Figure().subplots())
    (bonds,) = (line for line in ax.lines if "bond" in line.get_label())
    halves = np.diff(bonds.get_xydata().reshape(-1, 3, 2)[:, :2], axis=1)
    np.testing.assert_allclose(np.linalg.norm(halves, axis=-1), 0.5)
    assert len(halves) == 2 * 8
