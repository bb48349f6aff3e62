"""Tracers: published correlation factors, random walks, and motors that come and go."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import kstest

import klsmft as km

HOP = {"10 -> 01": 1}
SQUARE = km.Model(HOP, dim=2, symmetry="rotations")


def agrees(found, true, relative_error=0.01, slack=0.0):
    within = abs(found.value - true) < 3.5 * found.error + slack
    return np.all(within & (found.error <= relative_error * np.abs(true)))


@pytest.mark.parametrize(
    ("lattice", "size", "true"),
    [
        ("honeycomb", 16, 1 / 3),
        ("square", 22, 1 / (np.pi - 1)),
        ("triangular", 22, 0.56006),
        ("diamond", 6, 1 / 2),
        ("cubic", 8, 0.653109),
        ("bcc", 8, 0.727194),
        ("fcc", 8, 0.781451),
    ],
)
def test_the_correlation_factor_of_a_single_vacancy(lattice, size, true):
    """Compaan and Haven (1956). On a torus of N sites it is larger by about 1 / N."""
    model = km.Model(HOP, lattice=lattice)
    sites = size**model.dim * len(model.lattice.positions)
    run = km.simulate(
        model, size, 1 - 1 / sites, tracers=True, sweeps=30_000, replicas=16, warmup=0
    )
    assert agrees(run.correlation_factor, true + 1 / sites)
    assert agrees(run.haven_ratio, true, 0.1)
    steps = 2 * len(model.lattice.bonds) / len(model.lattice.positions) / (sites - 1)
    assert agrees(run.tracer_diffusion, (true + 1 / sites) * steps / (2 * model.dim))


@pytest.mark.slow
def test_half_filling_and_the_haven_ratio():
    run = km.simulate(SQUARE, 24, 0.5, tracers=True, sweeps=2000, warmup=0, replicas=32)
    assert agrees(run.correlation_factor, 0.7120, slack=0.002)
    assert agrees(run.haven_ratio, 0.7120, 0.06) and agrees(run.jump_diffusion, 0.5, 0.06)


def test_a_lone_particle_in_a_field_spreads_about_its_drift():
    model = km.Model({"10 -> 01": "a", "01 -> 10": 1, "1/0 <-> 0/1": 0.5}, {"a": [1, 5]})
    run = km.simulate(model, 4, 1 / 16, tracers=True, sweeps=4096, replicas=128)
    assert agrees(run.tracer_diffusion_by_axis, [[1, 0.5], [3, 0.5]], 0.03)
    assert agrees(run.correlation_factor, 1, 0.03)
    np.testing.assert_allclose(run.haven_ratio.value, 1, atol=0.03)
    assert agrees(run.mean_square_displacement, np.outer([3, 7], run.lag_times), 0.1)


def test_each_species_has_its_own_and_the_states_of_one_particle_share_theirs():
    rules = {"10 -> 01": 1, "20 -> 02": 4, "2 -> 3": 1, "3 -> 2": 3}
    start = np.zeros((16, 16), int)
    start[0, 0], start[8, 8] = 1, 2
    model = km.Model(rules, dim=2, symmetry="rotations")
    run = km.simulate(model, 16, initial=start, tracers=True, sweeps=4096)
    assert agrees(run.tracer_diffusion, np.array([1, 3, 3]), 0.04, slack=0.03)


def test_species_are_one_particle_only_where_their_change_has_a_rate():
    model = km.Model(HOP | {"20 -> 02": 4, "1 <-> 2": "k"}, {"k": [0, 5]}, lattice="square")
    run = km.simulate(model, 20, (1 / 400, 1 / 400), tracers=True, sweeps=2048)
    assert agrees(run.tracer_diffusion, np.array([[1, 4], [2.5, 2.5]]), 0.05, slack=0.03)


def test_a_slow_axis_has_its_own_window_and_warning():
    """Two barriers in series: D = (cell length)² / (2 sites × (1 / p + 1 / s))."""
    bonds = [(0, 0, (1, 0), "x"), (1, 1, (1, 0), "x"), (0, 1, (0, 0), "p"), (1, 0, (0, 1), "s")]
    layers = km.Lattice([(1, 0), (0, 2)], [(0, 0), (0, 1)], bonds=bonds)
    rules = {"10 -> 01 on x": 1, "10 -> 01 on p": 0.02, "10 -> 01 on s": 0.002}
    start = km.Model(rules, lattice=layers), 4, 1 / 32
    run = km.simulate(*start, tracers=True, sweeps=40_000, warmup=0)
    assert agrees(run.tracer_diffusion_by_axis, np.array([1, 2 / 550]), 0.15)
    with pytest.warns(km.PhysicsWarning, match="along some axis"):
        _ = km.simulate(*start, tracers=True, sweeps=1000).tracer_diffusion_by_axis


def test_a_single_file_has_no_coefficient():
    model, times = km.Model({"10 <-> 01": 1}), np.array([100, 400])
    with pytest.warns(km.PhysicsWarning, match="single file"):
        run = km.simulate(model, 100, 0.5, tracers=True, sweeps=500, replicas=8)
    assert np.isnan([run.tracer_diffusion.value, run.haven_ratio.value]).all()
    assert agrees(run.jump_diffusion, 50 / 99, 0.5)
    run = km.simulate(model, 2000, 0.5, tracers=True, times=times, replicas=16)
    assert agrees(run.mean_square_displacement, 2 * np.sqrt(times / np.pi), 0.05, slack=0.4)
    with pytest.raises(km.InputError, match="without times"):
        _ = run.tracer_diffusion


@pytest.mark.parametrize(
    ("model", "density", "in_file"),
    [
        (km.Model({"10 <-> 01": 1, "100 <-> 001": 1}), 0.5, True),
        (km.Model({"10 <-> 01": 1, "1*0 <-> 0*1": 1}), 0.5, False),
        (km.Model({"10 <-> 01": 1, "20 <-> 02": 1, "12 <-> 21": 1}), (0.3, 0.3), True),
        (km.Model({"10 <-> 01": 1, "1/0 <-> 0/1": 0}), 0.5, True),
        (km.Model(HOP, lattice=km.Lattice(np.diag([1, 2, 2]), cutoff=1.1)), 0.5, True),
        (km.TASEP(q=1, width=2), 0.25, True),
        (km.TASEP(q=1), 1 / 8, False),
        (km.Model({"10 <-> 01": 1, "1*0 <-> 0*1": 1}, width=2), 0.25, True),
        (km.Model({"10 <-> 01": 1, "20 <-> 02": 1, "12 <-> 21": 1}), (0.5, 1 / 8), False),
        (km.Model({"10 <-> 01": 1, "120 <-> 021": 1}), (0.5, 0), True),
    ],
)
@pytest.mark.filterwarnings("ignore::klsmft.PhysicsWarning")
def test_a_single_file_is_known_from_the_rules(model, density, in_file):
    run = km.simulate(model, 8, density, tracers=True, sweeps=200, replicas=4)
    assert np.isnan(run.tracer_diffusion.value).all() == in_file


def test_too_short_a_run_warns():
    with pytest.warns(km.PhysicsWarning, match="not yet linear"):
        km.simulate(SQUARE, 24, 0.5, tracers=True, sweeps=30, replicas=16)


def test_a_motor_runs_a_geometric_length_in_an_exponential_time():
    step = {"rate": 6, "displacement": 1}
    model = km.Model({"0 -> 1": 1e-7, "1 -> 2": 3, "20 -> 01": step, "1 -> 0": 0.1, "2 -> 0": 0.1})
    run = km.simulate(model, 100, (0, 0), tracers=True, sweeps=2 * 10**8, replicas=16)
    cycle = 3 / 3.1 * 6 / 6.1
    assert agrees(run.mean_run_length, cycle / (1 - cycle)) and agrees(run.mean_run_time, 10)
    assert kstest(run.run_times[:, 0], "expon", (0, 10)).pvalue > 1e-3
    assert np.mean(run.run_lengths[:, 0] == 0) == pytest.approx(1 - cycle, abs=0.006)
    with pytest.warns(km.PhysicsWarning, match="come and go") as caught:
        assert np.isnan(run.tracer_diffusion.value).all()
    assert caught[0].filename == __file__


def test_on_a_gene_each_run_is_whole_and_littles_law_holds():
    model = km.TASEP(q=km.PerSite(np.linspace(1, 3, 30)), alpha=0.3, width=3)
    run = km.simulate(model, tracers=True, sweeps=5000, replicas=16)
    assert set(run.run_lengths) == {29}
    assert agrees(run.mean_run_time, 30 * run.density.value / run.flux.value)
    with pytest.warns(km.PhysicsWarning) as caught:
        km.simulate(model, tracers=True, sweeps=60, warmup=0)
    assert any("longer than the warm-up" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("model", "size", "density"),
    [
        (km.KLS(J=1, E=2, T=3, dim=2), 6, 0.4),
        (
            km.Model({"10 -> 01": 1, "12 <-> 21": 1, "02 -> 20": 1, "1010 -> 0101": 2}),
            12,
            (0.3, 0.3),
        ),
        (km.example_model("zgb").replace(y=0.45, k=3), 6, None),
        (km.TASEP(q=1, alpha=0.5, width=2), 12, None),
    ],
)
def test_trajectories_are_where_the_snapshots_have_particles(model, size, density):
    run = km.simulate(model, size, density, tracers=True, times=np.arange(40) / 2, replicas=2)
    for species in range(1, 1 + model.species):
        for places, states in zip(run.trajectories(species=species), run.snapshots(), strict=True):
            sites = places[np.isfinite(places[:, 0])] % size
            assert sorted(sites.tolist()) == np.argwhere(states == species).tolist()
    assert run.trajectories(3).shape == (40, 3, model.dim)


def test_what_was_not_followed_or_cannot_be_is_refused():
    with pytest.raises(km.InputError, match="tracers=True"):
        km.simulate(km.TASEP(q=1), 10, 0.5, times=[1], engine="events").trajectories()
    with pytest.raises(km.InputError, match="no runs"):
        _ = km.simulate(km.TASEP(q=1), 10, 0.1, sweeps=500, tracers=True).run_lengths
    with pytest.raises(km.InputError, match="steady state"):
        _ = km.simulate(km.TASEP(q=1, alpha=1), 10, times=[30], tracers=True).mean_run_time
    with pytest.raises(km.InputError, match=r"'10 -> 02'.*no steps add up"):
        model = km.Model({"10 -> 02": {"rate": 1, "displacement": 3}, "2 -> 1": 1})
        km.simulate(model, 10, (0.2, 0.2), tracers=True)


@pytest.mark.slow
def test_a_sweep_records_them_and_is_saved(tmp_path):
    settings = {"size": 8, "sweeps": 2048, "replicas": 16, "tracers": True}
    found = km.sweep(SQUARE, 1, [1 / 64, 0.5], simulate=settings)
    np.testing.assert_allclose(found.simulated_correlation_factor, [1, 0.72], atol=0.08)
    assert found.simulated_mean_square_displacement.dims == ("density", "lag")
    assert found.attrs["engine"] == "events" and found.lag[0] == 2
    for name in ("haven_ratio", "simulated_haven_ratio"):
        assert len(km.plot_flux(found, variable=name, ax=Figure().subplots()).containers) == 1
    km.save_sweep(found, tmp_path / "a.nc")
    km.save_sweep(found, tmp_path / "a.csv")
    assert km.load_sweep(tmp_path / "a.nc").identical(found)
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 3
