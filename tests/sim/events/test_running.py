"""The choice of engine, stopping and resuming, and what a run costs in memory and in imports."""

import pickle
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from samples import DATA

import klsmft as km
from klsmft.sim import plan_simulation, runner
from klsmft.sim.drivers import legs
from klsmft.sim.record import blank_record

GAS = km.KLS(J=-1, E=1, T=3.4, dim=2)
GENE = km.TASEP(q=km.PerSite([1, 0.5, 2, 1, 3, 1]), alpha=0.4, width=2)
COLD = {"model": km.KLS(J=-1, E=1, T=0.25), "size": 100, "density": 0.5, "sweeps": 10**7}


def arrays(run):
    return [np.asarray(part).tobytes() for part in run._record if part is not None]


def stop(fraction):
    if fraction < 1:
        raise KeyboardInterrupt


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"model": GAS, "size": 6, "density": [0.3, 0.5], "sweeps": 200, "replicas": 5},
        {
            "model": GAS,
            "size": 6,
            "density": 0.5,
            "sweeps": 64,
            "replicas": 4,
            "target_error": 2e-4,
        },
        {"model": GAS, "size": 6, "density": 0.5, "times": [0, 1, 1, 300], "replicas": 4},
        {"model": GENE, "sweeps": 1000, "replicas": 20},
    ],
)
@pytest.mark.filterwarnings("ignore::klsmft.PhysicsWarning")
def test_a_run_that_is_stopped_again_and_again_equals_an_unbroken_one(
    settings, tmp_path, monkeypatch
):
    monkeypatch.setattr(legs, "LEG", 2**15)
    whole, stops = km.simulate(**settings, tracers=True), 0
    monkeypatch.setattr(runner, "ROUND_SECONDS", 0)
    monkeypatch.setattr(legs, "count_cores", lambda: 3)
    for stops in range(200):  # noqa: B007
        try:
            run = km.simulate(**settings, tracers=True, checkpoint=tmp_path / "a", progress=stop)
            break
        except KeyboardInterrupt:
            pass
    assert stops > 2 and arrays(pickle.loads(pickle.dumps(run))) == arrays(whole)


def test_a_target_error_lengthens_the_lags_too():
    model = km.Model({"10 -> 01": 2, "01 -> 10": 1, "1 -> 2": 1, "2 -> 1": 1})
    run = km.simulate(model, 4, (0.25, 0), tracers=True, sweeps=1024, target_error=2e-4)
    found = run.mean_square_displacement[:, 0]
    assert run.sweeps > 1024 and run.lag_times[-1] == run.sweeps / 4
    # Half of the time it hops: D = 3/4, and the changes of its speed add 1/8.
    assert np.all(
        abs(found.value / (1.75 * run.lag_times) - 1) < 4 * found.error / found.value + 0.05
    )


@pytest.mark.slow
def test_the_default_is_the_faster_engine(tmp_path):
    assert km.simulate(km.KLS(J=-1, E=3, T=0.5), 2000, 0.5, sweeps=30_000).engine == "bitwise"
    cold = km.simulate(**COLD, replicas=4)  # lively at the start
    assert cold.engine == "events"
    assert arrays(cold) == arrays(km.simulate(**COLD, replicas=4, engine="events"))
    filling = km.Model({"0 -> 1": 1e-3, "1 -> 0": 1e-3, "10 <-> 01": 1})  # quiet at the start
    assert km.simulate(filling, 1000, 0, sweeps=40_000).engine == "bitwise"


def test_a_checkpoint_keeps_its_engine(tmp_path):
    settings = {"model": GAS, "size": 6, "density": 0.5, "sweeps": 300, "replicas": 4}
    path = shutil.copy(DATA / "simulation-checkpoint-format-3.npz", tmp_path)
    resumed = km.simulate(**settings, checkpoint=path)
    whole = km.simulate(**settings, engine="events")
    assert resumed.engine == "events" and resumed.flux.value == pytest.approx(whole.flux.value)
    with pytest.raises(km.InputError, match="differs in engine"):
        km.simulate(**settings, checkpoint=path, engine="bitwise")


@pytest.mark.filterwarnings("ignore::klsmft.PhysicsWarning")
def test_the_kernel_gets_just_the_types_that_it_was_compiled_for(monkeypatch):
    """It does not check them itself, and would misread an array that lies otherwise in memory."""
    from numba import typeof

    signatures, unchecked = set(), legs.machine_code

    def checked(function, example):
        kernel = unchecked(function, example)
        signatures.add(tuple(map(typeof, example)))
        return lambda *given: signatures.add(tuple(map(typeof, given))) or kernel(*given)

    monkeypatch.setattr(legs, "machine_code", checked)
    crystal = km.Model({"10 -> 01": "a"}, {"a": [1, 2]}, lattice="diamond")
    for start in ((GAS, 6, 0.5), (GENE,), (crystal, 3, 0.5), (km.example_model("zgb"), 4)):
        for options in (
            {"sweeps": 2},
            {"sweeps": 2, "tracers": True},
            {"times": [1], "tracers": True},
        ):
            km.simulate(*start, **options, replicas=2, engine="events")
    km.simulate(GENE, sweeps=10, replicas=2, engine="events").time_headways([1], at=2)
    assert len(signatures) == 1


def test_a_hopeless_run_is_refused():
    with pytest.raises(km.TooLargeError, match="events for each lattice"):
        km.simulate(km.TASEP(q=1), 1000, 0.5, sweeps=10**14)


def test_memory_does_not_grow_with_the_length_of_the_run():
    def size(sweeps):
        record = blank_record(plan_simulation(GENE, sweeps=sweeps, tracers=True))
        return sum(np.asarray(part).nbytes for part in record)

    assert size(10**4) == size(10**12)


@pytest.mark.slow
def test_numba_is_loaded_only_if_needed_and_compiles_once_and_a_long_run_says_so(
    monkeypatch, tmp_path
):
    """In a cache of its own: other tests may have removed the kernel from the shared one."""
    monkeypatch.setenv("KLSMFT_CACHE", str(tmp_path))
    first = "import klsmft as km; km.simulate(km.TASEP(q=1), 6, 0.5, times=[1], engine='events')"
    subprocess.run([sys.executable, "-c", first], check=True, timeout=600)
    script = """
import signal, sys, klsmft as km
signal.signal(signal.SIGINT, signal.default_int_handler)
km.simulate(km.TASEP(q=1), 10, 0.5, times=[1])
assert "numba" not in sys.modules
from numba.core.dispatcher import Dispatcher
Dispatcher.compile = None
km.simulate(km.KLS(-1, 1, 3, dim=2), 100, 0.5, sweeps=10**7, tracers=True)
"""
    monkeypatch.setenv("KLSMFT_PROGRESS", "on")
    with subprocess.Popen(
        [sys.executable, "-c", script], stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            lines = (line for line in child.stderr if " h to go" in line or "Error" in line)
            assert " h to go" in next(lines)
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == -signal.SIGINT
        finally:
            child.kill()


def test_the_trial_of_the_engines_is_short_on_a_tiny_lattice():
    shares = []

    def interrupt(share):
        shares.append(share)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        km.simulate(km.TASEP(q=1), 10, 0.5, sweeps=10**11, warmup=0, progress=interrupt)
    assert shares[0] * 10**11 < 3e6  # the sweeps before the first report; a million take a second
