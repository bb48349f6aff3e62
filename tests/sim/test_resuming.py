"""The same arguments give the same result: across threads, devices, interrupts and kills."""

import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from samples import DATA

import klsmft as km
from klsmft.sim import runner
from klsmft.sim.bitwise import kernel
from klsmft.sim.drivers import layers

FORMAT_1 = DATA / "simulation-checkpoint-format-1.npz"

MODEL = km.KLS(J=-1, E=3, T=0.5)
SETTINGS = {"size": 12, "density": 0.5, "sweeps": 400, "replicas": 100, "seed": 2**70}


def assert_identical(one, other):
    for a, b in zip(one._record, other._record, strict=True):
        np.testing.assert_array_equal(a, b)
    assert (one.flux.value, one.flux.error) == (other.flux.value, other.flux.error)


def interrupt_after(calls):
    left = iter(range(calls))

    def progress(fraction):
        if next(left, None) is None:
            raise KeyboardInterrupt

    return progress


def test_only_the_seed_matters(monkeypatch):
    alone = km.simulate(MODEL, **SETTINGS)
    with ThreadPoolExecutor(3) as pool:
        for run in pool.map(lambda _: km.simulate(MODEL, **SETTINGS), range(3)):
            assert_identical(run, alone)
    monkeypatch.setattr(runner, "count_cores", lambda: 1)
    monkeypatch.setattr(runner, "ROUND_SECONDS", 0)
    assert_identical(pickle.loads(pickle.dumps(km.simulate(MODEL, **SETTINGS))), alone)
    assert km.simulate(MODEL, **SETTINGS | {"seed": 0}).flux.value != alone.flux.value


def test_new_values_need_no_new_compile(monkeypatch):
    km.simulate(MODEL, **SETTINGS)
    monkeypatch.delattr(kernel, "scramble")
    run = km.simulate(MODEL.replace(J=0.1, T=2), **SETTINGS | {"sweeps": 900, "density": 0.25})
    assert run.density.value == 0.25


def test_a_model_file_gives_the_same_run_as_the_built_in(tmp_path):
    km.save_model(MODEL, tmp_path / "kls.toml")
    loaded = km.load_model(tmp_path / "kls.toml")
    assert_identical(km.simulate(loaded, **SETTINGS), km.simulate(MODEL, **SETTINGS))


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"target_error": 5e-4}, {"sweeps": None, "times": range(90)}])
def test_an_interrupted_run_resumes(more, tmp_path, monkeypatch):
    settings, path = SETTINGS | more, tmp_path / "run.npz"
    whole = km.simulate(MODEL, **settings)
    monkeypatch.setattr(runner, "ROUND_SECONDS", 0)
    stops = 0
    while stops < 100:
        try:
            resumed = km.simulate(MODEL, **settings, checkpoint=path, progress=interrupt_after(16))
            break
        except KeyboardInterrupt:
            stops += 1
    assert stops > 2
    assert_identical(resumed, whole)
    monkeypatch.delattr(layers, "run_segments")
    if "times" not in more:
        assert_identical(km.simulate(MODEL, **settings, checkpoint=path), whole)


def test_format_1_still_resumes(tmp_path):
    path, fractions = shutil.copy(FORMAT_1, tmp_path), []
    resumed = km.simulate(MODEL, **SETTINGS, checkpoint=path, progress=fractions.append)
    assert 0.4 < fractions[0] < 1
    assert_identical(resumed, km.simulate(MODEL, **SETTINGS))


@pytest.mark.slow
def test_a_run_killed_on_two_devices_resumes_on_one(tmp_path):
    path = tmp_path / "run.npz"
    script = f"""
import time, jax, klsmft as km
from klsmft.sim import runner
assert jax.local_device_count() == 2
used, put = set(), jax.device_put
jax.device_put = lambda arrays, device: used.add(device) or put(arrays, device)
runner.CHECKPOINT_SECONDS = runner.ROUND_SECONDS = 0
def progress(fraction):
    if fraction > 0.5:
        print(len(used), flush=True)
        time.sleep(600)
km.simulate(km.KLS(J=-1, E=3, T=0.5), **{SETTINGS}, checkpoint={str(path)!r}, progress=progress)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", script]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "2\n"
        finally:
            child.kill()
    fractions = []
    resumed = km.simulate(MODEL, **SETTINGS, checkpoint=path, progress=fractions.append)
    assert 0.5 < fractions[0] < 1
    assert_identical(resumed, km.simulate(MODEL, **SETTINGS))


@pytest.mark.parametrize(
    ("model", "change", "named"),
    [
        (MODEL.replace(T=0.6), {}, "parameters"),
        (km.KLS(J=-1, E=3, T=0.5, acceptance="glauber"), {}, "rules"),
        (MODEL, {"seed": 1, "sweeps": 401}, "sweeps, seed"),
        (MODEL, {"density": 0.4}, "density"),
        (MODEL, {"size": 13}, "size"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused(model, change, named, tmp_path):
    path = tmp_path / "run.npz"
    km.simulate(MODEL, **SETTINGS, checkpoint=path)
    saved = path.read_bytes()
    with pytest.raises(km.InputError, match=f"differs in {named}"):
        km.simulate(model, **SETTINGS | change, checkpoint=path)
    assert path.read_bytes() == saved


def test_a_damaged_checkpoint_is_refused_and_left_alone(tmp_path):
    path = tmp_path / "run.npz"
    whole = km.simulate(MODEL, **SETTINGS, checkpoint=path)
    good = path.read_bytes()
    damaged = [b"", b"notes", good[: len(good) // 2], good[:-1]]
    for place in [*range(0, 1200, 11), len(good) // 2, *range(len(good) - 500, len(good), 7)]:
        damaged.append(good[:place] + bytes([good[place] ^ 0x11]) + good[place + 1 :])
    refused = 0
    for data in damaged:
        path.write_bytes(data)
        try:  # a change in a field of the archive that nobody reads does no harm
            assert_identical(km.simulate(MODEL, **SETTINGS, checkpoint=path), whole)
        except km.InputError as error:
            assert "damaged" in str(error)
            refused += 1
        assert path.read_bytes() == data
    assert refused > len(damaged) / 2


def test_a_shared_order_of_format_1_resumes_as_it_began_and_is_warned_of(tmp_path):
    path = shutil.copy(DATA / "simulation-checkpoint-format-1-dimers.npz", tmp_path)
    model = km.Model({"00 -> 11": 1, "1 -> 2": 1, "2 -> 1": 1})
    for _ in ("from format 1", "from what that has saved"):
        with pytest.warns(km.PhysicsWarning, match="share one update order"):
            run = km.simulate(model, 12, (0, 0), sweeps=256, checkpoint=path)
        assert run.species_density.value[0] == pytest.approx(0.4158732096354167, rel=1e-14)


def test_format_2_still_resumes_and_names_another_numpy(tmp_path, monkeypatch):
    path = shutil.copy(DATA / "simulation-checkpoint-format-2.npz", tmp_path)
    model = km.example_model("contact-process")
    settings = {"size": 40, "sweeps": 256, "replicas": 4, "warmup": 0}
    whole = km.simulate(model, **settings)
    monkeypatch.setattr(np, "__version__", "99.0")
    with pytest.warns(UserWarning, match=r"saved with NumPy 2.*this is 99\.0"):
        assert_identical(km.simulate(model, **settings, checkpoint=path), whole)
