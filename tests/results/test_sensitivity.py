"""The derivatives of any result, and the degrees of rate control."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from small_chains import CHAINS, BruteForce

import klsmft as km
from klsmft.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::klsmft.PhysicsWarning")
slow = pytest.mark.slow

# A site holds its particle for the time 1/k, and waits 1/a for the next: R = a k / (a + k).
RULES = {"0 -> 1": "a", "1 -> 0": {"rate": "k", "name": "$_error"}}
SURFACE, NAME = km.Model(RULES, {"a": np.array([1.0, 2.0]), "k": 3}), "$_error"
SHARE = np.array([0.25, 0.4])
TRACK = km.TASEP(q=km.PerSite([1, 0.5, 1, 2]), alpha=0.6, beta=0.7)


@slow
def test_a_turnover_in_theory_and_on_an_exact_lattice():
    for found in (
        km.sensitivity(SURFACE, 1, of=NAME),
        km.solve_exact(SURFACE, 3).sensitivity(NAME),
    ):
        assert_allclose(found.value, 3 * SHARE)
        assert_allclose(found.parameters["k"], SHARE**2)
        assert_allclose(found.rate_control["0 -> 1"], 1 - SHARE)
        assert_allclose(found.rate_control[NAME], SHARE)


@slow
def test_the_simulated_one_has_honest_errors():
    runs = (km.simulate(SURFACE, 30, sweeps=100, seed=seed) for seed in range(12))
    scores = []
    for found in (run.sensitivity(NAME) for run in runs):
        for each, true in ((found.parameters["k"], SHARE**2), (found.rate_control[NAME], SHARE)):
            scores.append((each.value - true) / each.error)
            assert (each.error < 0.25 * true).all()
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.35


@slow
def test_a_density_and_a_function_of_the_state():
    density = km.sensitivity(SURFACE, 1, of="density")
    assert_allclose(density.rate_control[NAME], SHARE - 1)
    logarithm = km.sensitivity(SURFACE, 1, of=lambda state: jnp.log(state.probability("1*1")))
    assert_allclose(logarithm.value, 2 * np.log(SHARE))
    assert_allclose(logarithm.parameters["k"], 2 * (SHARE - 1) / 3)


def test_print_lists_the_value_and_each_derivative():
    lines = str(km.flux_gradient(km.TASEP(q=2), 1, density=0.25)).splitlines()
    assert lines[1:] == ["flux = 0.375", "d(flux)/d(q) = 0.1875", "d(flux)/d(density) = 1."]
    measured = km.Sensitivity(km.Estimate(0.5, 0.02), {"k": km.Estimate(0.25, 0.03)}, of="CO2")
    assert str(measured).splitlines()[1:] == ["CO2 = 0.50(2)", "d(CO2)/d(k) = 0.25(3)"]


def test_a_function_of_a_chain_and_the_control_by_each_site():
    def crowding(state):
        return state.probability("11", at=1) / state.density_profile[0]

    def exactly(q):
        brute = BruteForce(TRACK, values={"q": km.PerSite(q)})
        return brute.probability("11", 1) / brute.probability("1", 0)

    q = np.asarray(TRACK.parameters["q"])
    expected = np.array([exactly(q + h) - exactly(q - h) for h in 1e-5 * np.eye(4)]) / 2e-5
    found = km.sensitivity(TRACK, 4, of=crowding)
    assert_allclose(found.parameters["q"], expected, atol=1e-8)
    assert_allclose(found.control, q * expected / exactly(q), atol=1e-7)
    assert abs(found.control.sum() + found.end_control.sum()) < 1e-9
    assert_allclose(
        km.solve_exact(TRACK).sensitivity(crowding).parameters["q"], expected, atol=1e-8
    )


def test_an_exact_lattice_takes_the_mean_slope_at_a_kink_and_the_true_one_beside_it():
    def flux(E):
        return km.solve_exact(km.KLS(J=-1, E=E, T=2), 6, 0.5).flux

    E = np.array([4, 4 + 1e-5])
    found = km.solve_exact(km.KLS(J=-1, E=E, T=2), 6, 0.5).sensitivity().parameters["E"]
    assert_allclose(found, (flux(E + 1e-6) - flux(E - 1e-6)) / 2e-6, rtol=1e-5)


def test_a_chance_that_cannot_grow_is_varied_downwards():
    def flux(a):
        return km.solve_exact(CHAINS["parallel"].replace(a=a)).flux

    found = km.solve_exact(CHAINS["parallel"].replace(a=1)).sensitivity().parameters["a"]
    assert found == pytest.approx((flux(1) - flux(1 - 1e-7)) / 1e-7, rel=1e-5)


@slow
def test_a_simulation_gives_no_slope_across_a_transition():
    """The contact process dies out at λ = 3.3, a step away."""
    run = km.simulate(
        km.example_model("contact-process").replace({"lambda": 3.8}), 200, 1, sweeps=500
    )
    with pytest.warns(km.PhysicsWarning, match="smaller step"):
        assert np.isnan(run.sensitivity("density").parameters["lambda"].value)


@pytest.mark.parametrize(
    ("of", "complaint"),
    [
        ("fluxes", "did you mean 'flux'"),
        (3, "of is a rule"),
        (lambda state: state.species_flux, "shape of the points"),
        (lambda state: np.log(state.flux), "jax.numpy"),
        (lambda state: state.closure_error.flux, "solved again"),
    ],
)
def test_what_cannot_be_differentiated_is_refused(of, complaint):
    with pytest.raises(km.InputError, match=complaint):
        km.sensitivity(TRACK, 1, of=of)


@slow
def test_it_can_be_differentiated_again():
    def slope(k):
        return km.sensitivity(SURFACE.replace(a=1, k=k), 1, of=NAME).parameters["k"]

    assert jax.jit(jax.jacfwd(slope))(3.0) == pytest.approx(-2 / 4**3)


@slow
def test_the_turnover_of_a_catalyst_from_poisoning_to_poisoning():
    y, h = np.array([0.1, 0.3, 0.45, 0.7]), 1e-6
    zgb = km.example_model("zgb")
    found = km.sensitivity(zgb.replace(y=y), 2, of="CO2")
    above, below = (km.solve(zgb.replace(y=y + d), 2).frequency("CO2") for d in (h, -h))
    assert_allclose(found.parameters["y"], (above - below) / (2 * h), rtol=1e-6)
    assert_allclose(sum(found.rate_control.values()), [np.nan, 1, 1, np.nan], rtol=1e-8)
    other = km.sensitivity(zgb.replace(y=y), 1, of="CO2")
    assert_allclose(found.closure_error.value, abs(found.value - other.value))


def test_a_sweep_keeps_them_all(tmp_path):
    settings = {"size": 30, "sweeps": 100}
    found = km.sweep(SURFACE, 1, frequencies=["0 -> 1"], sensitivity=NAME, simulate=settings)
    km.save_sweep(found, tmp_path / "a.nc")
    found = km.load_sweep(tmp_path / "a.nc")
    assert found.attrs["sensitivity_of"] == NAME
    assert_allclose(found.rule_frequency.sel(rule="0 -> 1"), 3 * SHARE)
    assert_allclose(found.sensitivity_k, SHARE**2)
    assert_allclose(found.rate_control.sel(step=NAME), SHARE)
    distance = abs(found.simulated_rate_control - found.rate_control)
    assert (distance < 4 * found.simulated_rate_control_error).all()


def test_a_sweep_keeps_the_profile_of_each_species(tmp_path):
    model = CHAINS["two species"]
    km.save_sweep(km.sweep(model, 1, parameters={"a": [0.6, 1]}), tmp_path / "a.csv")
    first = pd.read_csv(tmp_path / "a.csv").iloc[0]
    assert first["species_profile_3_2"] == pytest.approx(km.solve(model, 1).species_profile[3, 1])


def test_the_command(tmp_path, capsys):
    km.save_model(SURFACE.replace(a=1), path := str(tmp_path / "m.toml"))
    asked = ["--model", path, "--n", "1", "--size", "4", "--simulate", "--sweeps", "100"]
    plot = ["--plot", str(tmp_path / "a.png")]
    assert main(["sensitivity", *asked, "--of", NAME, "--exact", "--csv", "-", *plot]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out)).set_index(["quantity", "method"])
    assert_allclose(table.value[f"control by {NAME}"][["exact", "n = 1"]], 0.25)
    assert main(["flux", *asked, "--sensitivity", NAME]) == 0
    (line,) = (x for x in capsys.readouterr().out.splitlines() if x.startswith("frequency of"))
    assert line.split()[2:4] == [NAME, "0.75"] and line.endswith(")", 0, len(line.rstrip()))
    assert main(["exact", "--model", path, "--size", "2", "--frequency", "0->1"]) == 0
    assert "frequency of 0->1" in capsys.readouterr().out


def test_the_plot_shows_each_degree():
    bars, curves = Figure().subplots(2)
    km.plot_rate_control(km.sensitivity(SURFACE.replace(a=1), 1, of=NAME), ax=bars)
    assert_allclose([bar.get_width() for bar in bars.patches], [0.75, 0.25])
    km.plot_rate_control(found := km.sensitivity(SURFACE, 1, of=NAME), [1, 2], ax=curves)
    assert_allclose(curves.lines[-1].get_ydata(), SHARE)
    with pytest.raises(km.InputError, match="value of x"):
        km.plot_rate_control(found)


def test_too_many_rules_have_no_rate_control():
    found = km.solve_exact(km.KLS(J=-1, E=1, T=3.4, dim=2), 4, 1 / 16).sensitivity()
    assert found.parameters["E"] == pytest.approx(np.exp(-1 / 3.4) / 3.4 / 16)
    with pytest.raises(km.TooLargeError, match="same name"):
        _ = found.rate_control
