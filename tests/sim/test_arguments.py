"""What `simulate` takes, what it refuses, and the shapes that it returns."""

import jax
import numpy as np
import pytest

import klsmft as km
from klsmft.sim import plan_simulation
from klsmft.sim.record import blank_record

KLS = km.KLS(J=-1, E=3, T=0.5)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"model": km.KLS(J=1)}, "needs a value for E, T"),
        ({"model": "KLS"}, "expected a model"),
        ({"size": 3}, "at least 4"),
        ({"size": (4, 4)}, "one number"),
        ({"size": 12.5}, "whole number"),
        ({"size": 10**12}, "limit"),
        ({"model": km.KLS(1, 1, 1, dim=2), "size": (8, 3)}, "at least 4 × 4"),
        ({"density": None}, "needs a density"),
        ({"density": 30}, "did you mean"),
        ({"density": []}, "empty"),
        ({"density": [0.1, 0.2], "model": KLS.replace(E=[1, 2, 3])}, "broadcast"),
        ({"sweeps": 0}, "sweeps"),
        ({"sweeps": 10**400}, "limit"),
        ({"model": km.TASEP(q=1e30)}, "limit"),
        ({"warmup": -1}, "warmup"),
        ({"replicas": 0}, "replicas"),
        ({"replicas": 10**13}, "needs about"),
        ({"seed": -1}, "seed"),
        ({"times": [2, 1]}, "never decreases"),
        ({"times": [np.inf]}, "finite"),
        ({"times": [1], "sweeps": 5}, "leave out sweeps"),
        ({"times": [0.5], "model": km.NagelSchreckenberg(p=0.1)}, "whole numbers"),
        ({"initial": "110000000000"}, "not both"),
        ({"density": None, "initial": "11000"}, "must be a multiple"),
        ({"density": None, "initial": [1, 1, 0, 0]}, "must end in the size"),
        ({"density": None, "initial": [2] * 12}, "from 0 to 1"),
        ({"density": None, "initial": np.zeros((3, 12))}, "holds 3 replicas"),
        ({"target_error": 0}, "positive"),
        ({"target_error": [0.1, 0.1]}, "shape"),
        ({"target_error": 0.1, "replicas": 1}, "2 replicas"),
        ({"max_sweeps": 10**6}, "target_error"),
        ({"checkpoint": "no/such/folder/run.npz"}, "cannot write"),
    ],
)
def test_bad_arguments_are_refused_without_running(change, complaint):
    with pytest.raises(km.InputError, match=complaint):
        plan_simulation(**{"model": KLS, "size": 12, "density": 0.5} | change)


def test_tracing_is_refused():
    with pytest.raises(km.InputError, match="jit, grad or vmap"):
        jax.grad(lambda c: km.simulate(KLS, 12, c).flux.value)(0.5)


def test_memory_does_not_grow_with_the_length_of_the_run():
    def size(sweeps):
        record = blank_record(plan_simulation(KLS, 1000, 0.5, sweeps=sweeps))
        return sum(np.asarray(part).nbytes for part in record)

    assert size(10**4) == size(10**11)


def test_points_broadcast_and_keep_their_own_particles():
    density = np.array([0, 0.3, 1])
    run = km.simulate(km.TASEP(q=[[1], [0.5]]), 10, density, sweeps=400, replicas=5)
    assert run.flux.value.shape == run.drift.error.shape == (2, 3)
    assert run.flux_series.value.shape == (2, 3, 32) and run.times.shape == (32,)
    assert run.species_flux.value.shape == (2, 3, 1)
    assert run.gap_distribution(12).error.shape == (2, 3, 12)
    assert run.snapshots(4).shape == (2, 3, len(run.snapshot_times), 10)
    np.testing.assert_array_equal(run.snapshots(4)[..., -1, :], run.configurations[..., 4, :])
    assert (run.configurations.sum(axis=-1) == [[0], [3], [10]]).all()
    np.testing.assert_allclose(run.density.value, [density] * 2)
    np.testing.assert_allclose(run.gap_distribution(12).value.sum(axis=-1), [[0, 1, 1]] * 2)
    np.testing.assert_allclose(run.flux.value, [[0, 21 / 90, 0], [0, 21 / 180, 0]], atol=0.01)
    assert not run.density.error.any() and run.flux.error.all()
    for ask in (
        lambda: run.probability("1" * 11),
        lambda: run.gap_distribution(0),
        lambda: run.snapshots(5),
        lambda: run.structure_factor(1, 1),
    ):
        with pytest.raises(km.InputError):
            ask()


def test_a_run_continues_from_the_configurations_of_another():
    model = km.KLS(J=[1, -1], E=1, T=3, dim=2)
    end = km.simulate(model, (5, 4), 0.5, times=[5], replicas=3).configurations
    again = km.simulate(model, (5, 4), initial=end, times=[0], replicas=3)
    np.testing.assert_array_equal(again.configurations, end)
    drawn = km.simulate(model, (5, 4), initial="11000/00000/00000/00001", times=[0], replicas=1)
    assert np.argwhere(drawn.configurations[0, 0]).tolist() == [[0, 0], [1, 0], [4, 3]]


def test_deterministic_traffic_moves_one_site_in_each_step():
    run = km.simulate(km.NagelSchreckenberg(p=0), 12, initial="110000000000", times=[0, 1, 2, 9])
    assert [np.flatnonzero(row).tolist() for row in run.snapshots(7)] == [
        [0, 1],
        [0, 2],
        [1, 3],
        [8, 10],
    ]
    np.testing.assert_allclose(run.flux_series.value, np.array([1, 2, 2, 2]) / 12)


@pytest.mark.slow
def test_rules_too_intricate_to_compile_are_left_to_the_events():
    stencils = [f"{i:010b}" for i in range(1024)]
    model = km.Model({f"10{w} -> 01{w}": 1 + i for i, w in enumerate(stencils)})
    with pytest.raises(km.TooLargeError, match="decisions"):
        plan_simulation(model, 20, 0.5, engine="bitwise")
    assert plan_simulation(model, 20, 0.5).engine == "events"


def test_a_short_pattern_is_repeated():
    ring = km.simulate(KLS, 12, initial="1100", times=[0], replicas=1)
    assert ring.configurations.tolist() == [[1, 1, 0, 0] * 3]
    torus = km.simulate(km.KLS(1, 1, 1, dim=2), (6, 4), initial="110/000", times=[0], replicas=1)
    assert torus.configurations[0].T.tolist() == [[1, 1, 0] * 2, [0] * 6] * 2


def test_64_bits_for_one_thread_alone_are_refused():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True), pytest.raises(km.InputError, match="64-bit"):
            km.simulate(KLS, 12, 0.5, sweeps=1)
    finally:
        jax.config.update("jax_enable_x64", True)
