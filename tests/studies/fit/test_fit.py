"""Fits against closed forms, known parameters and simulation."""

import csv
import json
import math

import numpy as np
import pytest
from matplotlib.figure import Figure

import klsmft as km
from klsmft.cli import main

C = np.linspace(0.05, 0.95, 19)


def pair_flux(c, J, E):
    """The 2-cluster flux of KLS at T = 1, from the quadratic equation for a = P(10)."""

    def w(gain):
        return math.exp(min(gain, 0))

    breaking, joining = w(E - 4 * J) + w(-E - 4 * J), w(E + 4 * J) + w(-E + 4 * J)
    constant = c * (1 - c) * breaking
    a = 2 * constant / (breaking + np.sqrt(breaking**2 - 4 * (breaking - joining) * constant))
    behind, ahead = 1 - a / c, a / (1 - c)  # the chance of a particle next to the hop
    return a * (
        (w(E) - w(-E)) * (behind * ahead + (1 - behind) * (1 - ahead))
        + (w(E - 4 * J) - w(-E - 4 * J)) * behind * (1 - ahead)
        + (w(E + 4 * J) - w(-E + 4 * J)) * (1 - behind) * ahead
    )


def noise(seed, size=19):
    return np.random.default_rng(seed).normal(size=size)


def test_a_linear_model_gives_the_textbook_estimate_and_error():
    c = np.repeat(np.linspace(0.01, 0.99, 100), 2)
    shape, error = c * (1 - c), 0.01 * (1 + c)
    flux = 0.7 * shape + 0.5 * error * noise(0, 200)
    precision = np.sum((shape / error) ** 2)
    q = np.sum(shape * flux / error**2) / precision
    chi_squared = np.sum(((flux - q * shape) / error) ** 2)

    absolute = km.fit(km.TASEP(), 1, c, flux, error=error, starts=2)
    assert absolute.parameters["q"].value == pytest.approx(q, rel=1e-9)
    assert absolute.parameters["q"].error == pytest.approx(precision**-0.5)
    assert absolute.chi_squared == pytest.approx(chi_squared)
    assert absolute.residuals == pytest.approx(flux - q * shape, abs=1e-9)
    assert absolute.predict([0, 0.5]) == pytest.approx([0, q / 4])
    assert "fits the data within their errors" in str(absolute)

    from_scatter = math.sqrt(chi_squared / 199 / precision)
    relative = km.fit(km.TASEP(), 1, c, flux, weight=1e6 / error**2, starts=2)
    understated = km.fit(km.TASEP(), 1, c, flux, error=error / 10, starts=2)
    for result in (relative, understated):
        assert result.parameters["q"].error == pytest.approx(from_scatter)
    assert "No systematic trend" in str(relative)
    assert "does not fit" in str(understated)


@pytest.mark.slow
@pytest.mark.parametrize(("J", "E"), [(-1, 3), (0.6, 1.5), (-0.3, -0.8)])
def test_parameters_are_found_from_a_guess_in_the_flat_region(J, E):
    result = km.fit(km.KLS(0.1, 60, 1), 2, C, pair_flux(C, J, E), free=["J", "E"])
    assert [e.value for e in result.parameters.values()] == pytest.approx([J, E], rel=1e-7)


@pytest.mark.slow
def test_physical_units_and_errors_from_finite_differences():
    def curve(J, E, density_scale, flux_scale):
        return flux_scale * pair_flux(120 * C / density_scale, J, E)

    truth = np.array([0.4, 2.5, 150, 8000])
    free = "J,E,density_scale,flux_scale"
    options = {"free": free, "starts": 16, "bounds": {"E": (2, 10)}}  # a weaker field has a twin
    result = km.fit(km.KLS(T=1), 2, 120 * C, curve(*truth), error=0.01, **options)
    steps = np.diag(1e-6 * truth)
    jacobian = np.array([(curve(*truth + h) - curve(*truth - h)) / (2 * h.sum()) for h in steps])
    assert [e.value for e in result.parameters.values()] == pytest.approx(truth, rel=1e-6)
    assert result.covariance == pytest.approx(1e-4 * np.linalg.inv(jacobian @ jacobian.T), rel=1e-3)


@pytest.mark.slow
def test_errors_match_the_scatter_of_repeated_experiments():
    pulls = []
    for seed in range(25):
        flux = pair_flux(C, -0.7, 1.2) + 3e-4 * noise(seed)
        found = km.fit(km.KLS(-0.6, 1, 1), 2, C, flux, free="J,E", error=3e-4, starts=1).parameters
        pulls += [(found[k].value - x) / found[k].error for k, x in (("J", -0.7), ("E", 1.2))]
    assert 0.75 < np.sqrt(np.mean(np.square(pulls))) < 1.25


@pytest.mark.slow
def test_ratios_are_recovered_from_simulations():
    """The stated error is the scatter over seeds. Closure and ring add a bias of 2% at most."""
    c, model = np.linspace(0.1, 0.9, 9), km.KLS(J=-0.8, E=2, T=2)
    fits = []
    for seed in range(12):
        run = km.simulate(model, 1000, c, warmup=600, sweeps=600, replicas=16, seed=seed).flux
        guess = fits[0].model if fits else km.KLS(T=1)
        options = {"free": "J,E", "error": run.error, "starts": 1 if fits else 16}
        fits.append(km.fit(guess, 4, c, run.value, **options))
    for name, ratio in (("J", -0.4), ("E", 1)):
        values, errors = np.transpose(
            [(f.parameters[name].value, f.parameters[name].error) for f in fits]
        )
        assert values.mean() == pytest.approx(ratio, rel=0.02)
        assert values.std(ddof=1) < 1.6 * errors.mean() < 0.016


def test_a_parameter_may_differ_from_row_to_row():
    fields = np.linspace(0.5, 6, 12)
    flux = [pair_flux(0.4, -0.45, E / 2) for E in fields]
    result = km.fit(km.KLS(E=fields), 2, 0.4, flux)
    assert [e.value for e in result.parameters.values()] == pytest.approx([-0.9, 2])
    ax = result.plot(Figure().subplots())
    assert ax.get_xlabel() == "E"
    assert ax.lines[-1].get_ydata()[[0, -1]] == pytest.approx([flux[0], flux[-1]])


def test_parameters_that_cannot_be_told_apart_are_refused():
    flux = pair_flux(C, -1, 3)
    with pytest.raises(km.InputError, match=r"J, E, T cannot be told apart.*fix 1"):
        km.fit(km.KLS(), 2, C, flux)
    with pytest.raises(km.InputError, match="q, flux_scale cannot be told apart"):
        km.fit(km.TASEP(), 1, C, flux, free=["q", "density_scale", "flux_scale"])
    with pytest.raises(km.InputError, match="does not depend on J"):
        km.fit(km.KLS(E=math.inf, T=1), 2, C, flux)


@pytest.mark.slow
def test_a_parameter_on_a_plateau_gets_no_number():
    with pytest.warns(km.PhysicsWarning, match="do not determine E"):
        result = km.fit(km.KLS(J=0.1, T=1), 2, C, C * (1 - C) + 1e-3 * noise(1), error=1e-3)
    assert math.isnan(result.parameters["E"].value)
    assert "E is not determined" in str(result)
    assert result.predict(0.5) == pytest.approx(0.25, abs=1e-3)


@pytest.mark.slow
def test_mirror_solutions_are_reported_and_a_bound_picks_one():
    flux = np.asarray(km.solve(km.KLS(J=-0.3, E=2, T=1), 1, C).flux)  # even in J at n = 1
    with pytest.warns(km.PhysicsWarning):
        result = km.fit(km.KLS(E=2, T=1), 1, C, flux, error=1e-4)
    assert "equally well" in result.undetermined["J"]
    bounded = km.fit(km.KLS(E=2, T=1), 1, C, flux, error=1e-4, bounds={"J": (-math.inf, 0)})
    assert bounded.parameters["J"].value == pytest.approx(-0.3)


@pytest.mark.slow
@pytest.mark.parametrize("J", [-0.4, 0.4])
def test_a_twin_in_a_weaker_field_is_found(J):
    with pytest.warns(km.PhysicsWarning, match="do not determine J, E, flux_scale"):
        km.fit(km.KLS(T=1), 2, C, 50 * pair_flux(C, J, 2.5), error=1e-3, free="J,E,flux_scale")


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_rate_may_be_in_any_unit(unit):
    flux = unit * C * (1 - C / 1.25) / 1.25
    result = km.fit(km.TASEP(), 1, C, flux, free="q,density_scale", starts=4)
    assert [e.value for e in result.parameters.values()] == pytest.approx(
        [unit, 1.25], abs=0, rel=1e-7
    )


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::klsmft.PhysicsWarning")
def test_errors_that_reach_beyond_a_flux_scale_of_zero():
    flux = C * (1 - C) * (0.6 + C * (1 - C)) + 1e-3 * np.sin(50 * C)
    result = km.fit(km.KLS(T=1), 2, C, flux, free="J,E,density_scale,flux_scale", starts=4)
    assert list(result.undetermined) == ["J", "E", "flux_scale"]


def test_trial_values_with_a_negative_rate_are_passed_over():
    result = km.fit(km.Model({"10 -> 01": "a - 3"}), 1, C, 0.01 * C * (1 - C), starts=4)
    assert result.parameters["a"].value == pytest.approx(3.01)


def wide_flux(c, q, width):
    """The exact flux of the TASEP of particles that cover ``width`` sites."""
    return q * c * (1 - width * c) / (1 - (width - 1) * c)


@pytest.mark.slow
def test_wide_particles_from_an_empty_ring_to_a_full_one():
    c = np.linspace(0, 1 / 3, 5)
    result = km.fit(km.TASEP(width=3), 3, c, wide_flux(c, 0.7, 3), error=1e-3, starts=1)
    assert result.parameters["q"].value == pytest.approx(0.7, rel=1e-9)
    assert result.parameters["q"].error == pytest.approx(1e-3 / np.linalg.norm(wide_flux(c, 1, 3)))
    assert result.predict([0, 0.3, 1 / 3]) == pytest.approx([0, wide_flux(0.3, 0.7, 3), 0])
    x, y = result.plot(Figure().subplots()).lines[-1].get_data()
    assert x[-1] == pytest.approx(1 / 3) and y == pytest.approx(wide_flux(x, 0.7, 3))
    with pytest.raises(km.InputError, match="at most 1/3"):
        result.predict(0.4)


@pytest.mark.slow
def test_the_command_finds_the_lattice_spacing_of_wide_particles(tmp_path):
    density = np.linspace(5, 55, 5)  # the ring is full at 120 / 2
    table = np.c_[density, wide_flux(density / 120, 40, 2)]
    np.savetxt(tmp_path / "in.csv", table, delimiter=",", header="density,flux")
    command = f"fit {tmp_path}/in.csv --model tasep --width 2 --free q,density_scale --starts 2"
    assert main(f"{command} --json {tmp_path}/a.json --plot {tmp_path}/a.png".split()) == 0
    found = json.loads((tmp_path / "a.json").read_text())["rows"]
    assert [row["value"] for row in found] == pytest.approx([40, 120], rel=1e-7)


# Cars that change colour as they move. They flow as plain ones, but their steady state is found by
# iteration and not as a root, since two colours cannot pass each other.
COLOURED = {
    "10 -> 02": {"rate": "1 - p", "displacement": 1},
    "20 -> 01": {"rate": "1 - p", "displacement": 1},
}
AS_CARS = {"update": "parallel", "internal_states": True}


def parallel_flux(c, p):
    """The exact flux of the TASEP with parallel update."""
    return (1 - np.sqrt(1 - 4 * (1 - p) * c * (1 - c))) / 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the steady state depends on the start")  # a full ring's colours
def test_any_parallel_rules_from_an_empty_ring_to_a_full_one():
    c = np.linspace(0, 1, 6)
    result = km.fit(km.Model(COLOURED, **AS_CARS), 2, c, parallel_flux(c, 0.3), starts=2)
    assert result.parameters["p"].value == pytest.approx(0.3, rel=1e-9)
    assert result.predict([0, 1]) == pytest.approx([0, 0], abs=1e-12)


@pytest.mark.slow
def test_a_fit_that_stops_short_of_slow_steady_states_says_so():
    c = np.array([0.2, 0.5, 0.8])
    with pytest.warns(km.PhysicsWarning, match="stopped short of p = "):
        km.fit(km.Model(COLOURED, **AS_CARS), 2, c, parallel_flux(c, 0), error=1e-7, starts=1)


@pytest.mark.slow
def test_where_iteration_fails_throughout_the_slower_method_is_used():
    """Iteration gives no derivatives where a rate is 0."""
    model = km.Model(COLOURED | {"1[^0] -> 2[^0]": "k"}, {"k": 0, "p": None}, **AS_CARS)
    c = np.array([0.2, 0.4, 0.7])
    result = km.fit(model, 2, c, parallel_flux(c, 0.3), starts=1, bounds={"p": (0.2, 0.5)})
    assert result.parameters["p"].value == pytest.approx(0.3, rel=1e-6)


@pytest.mark.slow
def test_traffic_is_fitted_alike_as_plain_rules():
    built_in, c = km.NagelSchreckenberg(vmax=2), np.linspace(0, 1, 12)
    flux = 3 * np.asarray(km.solve(built_in.replace(p=0.3), 1, c, size=1).flux)
    for model in (built_in, km.Model(built_in.rules, **AS_CARS)):
        found = km.fit(model, 1, c, flux, free="p,flux_scale", starts=4).parameters
        assert [e.value for e in found.values()] == pytest.approx([0.3, 3], rel=1e-7)


def test_a_wrong_model_is_called_wrong():
    result = km.fit(km.TASEP(), 1, C, C * (1 - C) ** 2 + 1e-3 * noise(0), starts=2)
    assert "misses the data systematically" in str(result)


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"density": 100 * C}, "reaches 95.*physical units"),
        ({"density": -C}, "at least 0, got -0.05 in row 1"),
        ({"density": C[1:]}, "there are 19 fluxes"),
        ({"density": None}, "needs a density"),
        ({"density": 0.5}, "1 different points are too few"),
        ({"flux": np.full(19, np.nan)}, "NaN"),
        ({"error": C - C[3]}, "error must be positive"),
        ({"error": 1, "weight": 1}, "not both"),
        ({"free": "J"}, "E must have a value"),
        ({"free": "J,E,flux-scale"}, "did you mean 'flux_scale'"),
        ({"model": km.KLS(1, 1, 1)}, "nothing is free"),
        ({"flux_scale": 0}, "positive"),
        ({"bounds": {"J": (1, -1)}}, "a lower and a higher"),
        ({"bounds": {"T": (1, 2)}}, "unknown free parameter 'T'"),
        ({"n": 60}, "60-cluster"),
        ({"model": km.TASEP(width=2)}, "reaches 0.95, but that of a full lattice is 0.5"),
        ({"model": km.TASEP(width=2), "density": C / 2, "n": 60}, "60-cluster"),
        ({"model": km.TASEP(width=3), "density": C / 3, "n": 2}, "width"),
        ({"model": km.TASEP(alpha=1)}, "ends or a PerSite"),
    ],
)
def test_bad_input(changes, complaint):
    with pytest.raises(km.InputError, match=complaint):
        km.fit(**{"model": km.KLS(T=1), "n": 2, "density": C, "flux": C * (1 - C)} | changes)


def test_the_command_from_a_spreadsheet_to_every_output(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    density = np.linspace(1, 100, 600)
    flux = 50 * density * (1 - density / 125) + 20 * noise(0, 600)
    rows = [f"{c:.4f};{f:.2f}".replace(".", ",") for c, f in zip(density, flux, strict=True)]
    text = "\n".join(["Road 7", "Density ($/km$);Flow", *rows, "5;"])
    (tmp_path / "road.csv").write_text(text, "utf-16")
    command = ["fit", "road.csv", "--model", "tasep", "--n", "1", "--free", "q,density_scale"]
    assert main(command) == 2
    assert "line 603: the flux is missing" in capsys.readouterr().err
    assert main([*command, "--csv", "road.csv"]) == 2
    assert "would be overwritten" in capsys.readouterr().err

    outputs = ["--json", "fit.json", "--residuals", "rows.csv", "--plot", "fit.svg"]
    assert main([*command, "--skip-invalid", *outputs]) == 0
    printed = capsys.readouterr()
    assert "title on line 1; invalid on line 603" in printed.err
    assert "No systematic trend" in printed.out
    found = json.loads((tmp_path / "fit.json").read_text())["rows"]
    for row, truth in zip(found, (50 * 125, 125), strict=True):
        assert abs(row["value"] - truth) < 3 * row["error"] < 0.01 * truth
    with open("rows.csv") as file:
        residuals = [float(row["residual"]) for row in csv.DictReader(file)]
    assert np.std(residuals) == pytest.approx(20, rel=0.1)
    assert "$/km" in (tmp_path / "fit.svg").read_text(encoding="utf-8")


def test_a_masked_measurement_is_not_fitted():
    flux = np.ma.masked_greater([0.09, 0.16, 99, 0.24], 1)
    with pytest.raises(km.InputError, match="flux is masked in row 3"):
        km.fit(km.TASEP(), 1, [0.1, 0.2, 0.3, 0.4], flux)
