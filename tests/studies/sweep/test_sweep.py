"""Sweeps against closed forms, and what they do with bad input and failed points."""

import numpy as np
import pytest

import klsmft as km
from klsmft.models.model_file import model_from_toml
from klsmft.studies.sweep import batches, simulated

ASEP = km.Model({"10 -> 01": "right", "01 -> 10": "left"}, {"right": 1.0, "left": 0.25})
RING = {"size": 10, "sweeps": 2000, "replicas": 32}


def test_every_value_lands_at_its_own_coordinates(monkeypatch):
    monkeypatch.setattr(batches, "MAX_BATCH", 6)  # 27 points: the last batch is padded
    rates = {"left": [0.5, 0.1, 0.3], "right": [1, 2, 3]}
    found = km.sweep(
        ASEP,
        [1],
        [0.1, 0.7, 0.4],
        parameters=rates,
        gradients=True,
        gaps=3,
        patterns=["110", "1*1"],
    )
    assert found.flux.dims == ("n", "right", "left", "density")
    c, right, left = found.density, found.right, found.left
    expected = {
        "flux": (right - left) * c * (1 - c),
        "forward_flux": right * c * (1 - c),
        "reverse_flux": left * c * (1 - c),
        "dflux_dright": c * (1 - c),
        "dflux_dleft": -c * (1 - c),
        "dflux_ddensity": (right - left) * (1 - 2 * c),
        "gap_distribution": c * (1 - c) ** found.gap,
        "probability": c**2 * (1 - c * (found.pattern == "110")),
    }
    assert set(found.data_vars) == {*expected, "status"}
    for name, values in expected.items():
        assert found[name].dtype == np.float64
        assert abs(found[name] - values).max(skipna=False) < 1e-12, name
    assert (found.status == "ok").all()


def test_kls_matches_reference_values_and_records_its_model():
    found = km.sweep(km.KLS(J=-1, E=[1, 3, 4], T=0.5), (1, 2), [0.3, 0.5])
    assert found.flux.sel(n=1, E=3).values == pytest.approx(
        [0.12746633731, 0.13314855921], abs=1e-10
    )
    assert found.flux.sel(n=2, density=0.5).values == pytest.approx(
        [0.02875924734, 0.16349494923, 0.24259298565], abs=1e-10
    )
    assert (found.J.item(), found["T"].item()) == (-1, 0.5)
    assert model_from_toml(found.attrs["model"]) == km.KLS(J=-1, T=0.5)
    assert found.attrs["format_version"] == 1
    assert found.attrs["klsmft_version"] == km.__version__


@pytest.mark.filterwarnings("error")
def test_simulation_alone_matches_the_exact_ring_across_batches(monkeypatch):
    monkeypatch.setattr(simulated, "LAYERS", 64)
    rates = {"right": [1, 0.6]}
    found = km.sweep(ASEP, None, [0.2, 0.5, 0.68], parameters=rates, simulate=RING, gaps=2)
    assert "flux" not in found and "n" not in found.coords
    c = found.simulated_density
    assert c.sel(right=1).values == pytest.approx([0.2, 0.5, 0.7])
    exact = (found.right - 0.25) * c * (1 - c) * 10 / 9
    assert (abs(found.simulated_flux - exact) < 4 * found.simulated_flux_error).all()
    assert (found.simulated_flux_error < 0.01 * exact).all()
    touching = found.sel(gap=0)
    miss = abs(touching.simulated_gap_distribution - (10 * c - 1) / 9)
    assert (miss < 4 * touching.simulated_gap_distribution_error).all()
    assert (found.simulation_status == "ok").all()
    assert [found.attrs[k] for k in ("size", "warmup", "sweeps", "seed")] == [10, 1000, 2000, 0]


def test_one_batch_is_one_call_of_simulate():
    found = km.sweep(ASEP, None, [0.2, 0.5], simulate=RING | {"seed": 5})
    run = km.simulate(ASEP, density=[0.2, 0.5], **RING, seed=5)
    assert np.array_equal(found.simulated_flux, run.flux.value)


def test_batches_do_not_share_random_numbers(monkeypatch):
    monkeypatch.setattr(simulated, "LAYERS", 32)
    # Both densities round to five particles, so only the seed tells the two batches apart.
    first, second = km.sweep(ASEP, None, [0.49, 0.51], simulate=RING).simulated_flux.values
    assert first != second


def test_a_doubtful_simulation_is_marked_and_named():
    settings = RING | {"target_error": 1e-6, "max_sweeps": 4000}
    with pytest.warns(km.PhysicsWarning) as caught:
        found = km.sweep(
            ASEP, None, 0.5, parameters={"right": [0, 1], "left": 0}, simulate=settings
        )
    assert "not met at 1 of 2 points (first at right = 1)" in str(caught[-1].message)
    assert found.simulation_status.values.tolist() == ["frozen", "imprecise"]
    assert found.simulated_sweeps.values.tolist() == [4000, 4000]


def test_a_failed_point_or_batch_does_not_lose_the_rest(monkeypatch):
    calculate = batches.TheoryJob.calculate

    def troubled(self, model, density, *rest):
        if density[0] > 0.5:
            raise MemoryError
        found = calculate(self, model, density, *rest)
        failed = density == 0.1
        flux, status = np.where(failed, np.nan, found["flux"]), np.where(failed, "failed", "ok")
        return found | {"flux": flux, "status": status}

    monkeypatch.setattr(batches, "MAX_BATCH", 6)
    monkeypatch.setattr(batches.TheoryJob, "calculate", troubled)
    c = np.arange(1, 13) / 10 / np.r_[np.ones(6), np.full(6, 1.25)]
    with pytest.warns(km.PhysicsWarning) as caught:
        found = km.sweep(ASEP, 1, c)
    assert "out of memory" in str(caught[0].message)
    assert "7 of 12 points (first at density = 0.1)" in str(caught[1].message)
    good = found.status.values == "ok"
    assert good.tolist() == [False] + [True] * 5 + [False] * 6
    assert found.flux.values[good] == pytest.approx(0.75 * (c * (1 - c))[good])
    assert np.isnan(found.flux.values[~good]).all()


def test_a_warning_is_given_once_and_kept_with_the_results(monkeypatch, tmp_path):
    monkeypatch.setattr(batches, "MAX_BATCH", 6)
    monkeypatch.setattr(km.Model, "_caveat", lambda _, c, __: f"odd at {c[0, 1]:g} (6 of 6 points)")
    for _ in ("calculated", "resumed"):
        with pytest.warns(km.PhysicsWarning) as caught:
            found = km.sweep(ASEP, 1, np.arange(1, 19) / 20, checkpoint=tmp_path)
        assert [str(each.message) for each in caught] == ["odd at 0.05 (the first such point)"]
        assert found.attrs["warnings"] == str(caught[0].message)


def test_parameters_may_be_named_like_the_results(tmp_path):
    names = ["n", "density", "flux", "status", "lambda", "ε", "parameter_n", "seed", "model"]
    model = km.Model({"10 -> 01": "*".join(names)}, dict.fromkeys(names, 1.0))
    ranges = {"n": [1, 2], "density": [1, 3, 5], "flux": 7}
    found = km.sweep(model, 1, 0.5, parameters=ranges, checkpoint=tmp_path / "folder")
    assert found.flux.dims == ("parameter_n", "parameter_density")
    assert found.flux.values == pytest.approx(7 * 0.25 * np.outer([1, 2], [1, 3, 5]))
    assert {"lambda", "ε", "model", "parameter_parameter_n", "parameter_status"} < set(found.coords)
    assert (found.n.item(), found.density.item()) == (1, 0.5)
    km.save_sweep(found, tmp_path / "names.nc")
    assert km.load_sweep(tmp_path / "names.nc").identical(found)


def test_each_species_has_an_axis_and_overfull_points_are_left_out():
    model = km.example_model("two-species")
    found = km.sweep(model, 1, ([0.2, 0.6], [0.1, 0.3, 0.5]))
    assert found.status.values.tolist() == [["ok"] * 3, ["ok", "ok", "overfull"]]
    fast, slow = found.density_1, found.density_2
    expected = fast * (1 - fast - slow) + 0.3 * fast * slow
    difference = (found.species_flux.sel(species=1) - expected).values.ravel()
    assert abs(difference[:-1]).max() < 1e-12 and np.isnan(difference[-1])


@pytest.mark.slow
def test_a_model_that_conserves_nothing_reports_its_density():
    found = km.sweep(km.example_model("contact-process"), 1, parameters={"lambda": [2, 4]})
    assert found.steady_density.values == pytest.approx([1 / 2, 3 / 4])


def test_progress_rises_to_one(monkeypatch):
    monkeypatch.setattr(batches, "MAX_BATCH", 6)
    seen = []
    km.sweep(ASEP, 1, np.linspace(0.1, 0.9, 18), progress=seen.append)
    assert seen == pytest.approx([1 / 3, 2 / 3, 1, 1])


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"density": [0.5, 1.5]}, r"\[0, 1\], got 1.5"),
        ({"density": [0.5, 0.5]}, "0.5 more than once"),
        ({"density": []}, "number or a list"),
        ({"density": [[0.1, 0.2]]}, "number or a list"),
        ({"density": None}, "needs a density"),
        ({"n": [2, 0]}, "at least 1, got 0"),
        ({"n": [2, 2]}, "more than once"),
        ({"n": [2, 60]}, "60"),
        ({"n": None}, "nothing to calculate"),
        ({"n": None, "simulate": RING, "gradients": True}, "from the theory"),
        ({"parameters": {"rigth": [1, 2]}}, "did you mean 'right'"),
        ({"parameters": {"right": [1, -2]}}, "negative"),
        ({"parameters": {"right": None}}, "needs a value for right"),
        ({"parameters": {"right": range(4000), "left": range(4000)}}, "16,000,000 points"),
        ({"gaps": -1}, "gaps"),
        ({"patterns": ["12"]}, "state 2"),
        ({"patterns": ["1" * 11], "simulate": RING}, "does not fit"),
        ({"simulate": True}, "with its size"),
        ({"simulate": {"size": 10, "sweep": 5}}, "did you mean 'sweeps'"),
        ({"simulate": {"size": 1}}, "at least 2"),
        ({"client": "somewhere"}, "distributed.Client"),
    ],
)
def test_bad_input_is_refused_before_any_work(changes, complaint, monkeypatch, tmp_path):
    monkeypatch.delattr(batches.Job, "run")
    with pytest.raises(km.InputError, match=complaint):
        km.sweep(ASEP, **{"n": 1, "density": 0.5, "checkpoint": tmp_path / "kept"} | changes)
    assert not (tmp_path / "kept").exists()


def test_a_simulated_chain_may_be_shorter_than_the_theorys_but_not_longer():
    chain = km.TASEP(1, 0.2, 0.7)
    found = km.sweep(chain, 1, size=8, variance=True, simulate={"size": 4, "sweeps": 300})
    assert np.isfinite(found.simulated_density_profile).sum() == 4
    assert found.current_variance.item() == pytest.approx(km.current_variance(chain, 1, size=8))
    with pytest.raises(km.InputError, match="size is 4 and the size in simulate is 8"):
        km.sweep(chain, 1, size=4, simulate={"size": 8})


@pytest.mark.parametrize(
    ("name", "asked"),
    [
        ("omega", {"response": "omega", "omega": [1]}),
        ("current_variance", {"variance": True}),
        ("step", {"sensitivity": "flux"}),
        ("headway", {"headways": [1]}),
    ],
)
def test_a_parameter_may_not_be_called_like_an_axis_of_the_results(name, asked):
    with pytest.raises(km.InputError, match=f"axis called {name}"):
        km.sweep(km.Model({"10 -> 01": name}, {name: 1}), 1, 0.5, **asked)
