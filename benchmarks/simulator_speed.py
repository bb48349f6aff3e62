"""The simulator against the single-core C loop, in the same run.

Each timing is a whole call of ``simulate`` after the kernel has been compiled: filling, scheduling,
measuring and the error analysis included. The two take turns, and the best of three counts. The
last column compares CPU time, and so leaves out what the simulator gains from further cores.
"""

import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from c_baseline import run_c

import klsmft as km
from klsmft.sim import plan_simulation
from klsmft.sim.bitwise import kernel

RING, TORUS = (-1, 3, 0.5), (-1, 1, 3.4)


def timed(work):
    """The result, and its cost in wall-clock and CPU seconds."""
    start = np.array([time.perf_counter(), time.process_time()])
    result = work()
    return result, np.array([time.perf_counter(), time.process_time()]) - start


def best(*works):
    return np.min([[timed(work)[1] for work in works] for _ in range(3)], axis=0)


def simulation(model, size, density, sweeps, replicas):
    """A compiled run, and its number of attempts."""
    km.simulate(model, size, density, warmup=0, sweeps=256, replicas=replicas, engine="bitwise")
    settings = {"warmup": sweeps // 10, "sweeps": sweeps, "replicas": replicas, "engine": "bitwise"}
    attempts = plan_simulation(model, size, density, **settings).attempts
    return partial(km.simulate, model, size, density, **settings), attempts


def row(what, ratios):
    print(f"| {what} | {ratios[0]:.3g} | {ratios[1]:.3g} |", flush=True)


def throughput():
    curve = np.linspace(0.05, 0.95, 16)
    for name, point, size, sweeps in (
        ("L = 10⁴", RING, 10_000, 10_000),
        ("50 × 50", TORUS, (50, 50), 8000),
    ):
        model = km.KLS(*point, dim=np.size(size))
        loop = partial(run_c, *point, 0.5, size, sweeps=sweeps // 2)
        for load, density, replicas in (("100 replicas", 0.5, 100), ("16 × 64 layers", curve, 64)):
            run, attempts = simulation(model, size, density, sweeps, replicas)
            theirs, ours = best(loop, run)
            speed, c_speed = attempts / ours, loop().attempts / theirs
            rates = f"{speed[0] / 1e9:.3g} against {c_speed[0] / 1e9:.3g} per ns"
            row(f"attempts per second ÷ C: {name}, {load} ({rates})", speed / c_speed)


def time_to_error():
    """Variance over seeds × time is the cost of a given true error; it is known to about 25%."""
    protocol = {"warmup": 200, "sweeps": 2000}

    def cost(flux, seeds):
        fluxes, seconds = timed(lambda: [flux(seed) for seed in range(seeds)])
        return np.var(fluxes, ddof=1) * seconds / seeds

    run = partial(km.simulate, km.KLS(*RING), 10_000, 0.5, replicas=100, **protocol)
    ours = cost(lambda seed: run(seed=seed).flux.value, 50)
    theirs = cost(lambda seed: run_c(*RING, 0.5, 10_000, seed=seed, **protocol).flux, 100)
    row("C's time to a given true error ÷ the simulator's: L = 10⁴", theirs / ours)


def scaling():
    for point, sizes in (RING, (10_000, 100_000)), (TORUS, ((50, 50), (158, 158))):
        model = km.KLS(*point, dim=np.size(sizes[0]))
        small, large = best(*(simulation(model, size, 0.5, 1000, 100)[0] for size in sizes))
        row(f"time at size {sizes[1]} ÷ time at {sizes[0]}", large / small)


def variants():
    with tempfile.TemporaryDirectory() as folder:
        km.save_model(km.KLS(*RING), Path(folder, "kls.toml"))
        models = km.KLS(*RING), km.load_model(Path(folder, "kls.toml"))
    built_in, from_file = (simulation(model, 10_000, 0.5, 1000, 100)[0] for model in models)
    own, loaded = best(built_in, from_file)
    row("speed of KLS from a model file ÷ built in", own / loaded)
    rules = {
        "a10b -> a01b": "min(1, exp((E - 4*J*(a - b))/T))",
        "a01b -> a10b": "min(1, exp((4*J*(a - b) - E)/T))",
    }
    in_short = simulation(km.Model(rules, models[0].parameters), 10_000, 0.5, 1000, 100)[0]
    row("speed of KLS in two rules ÷ built in", np.divide(*best(built_in, in_short)))
    with mock.patch.object(kernel, "SERIAL_PLATFORMS", ()):
        rounds = timed(simulation(models[0], 10_000, 0.5, 1000, 100)[0])[1]
    row("speed of the accelerators' checkerboard rounds, run here ÷ default", own / rounds)


if __name__ == "__main__":
    warnings.simplefilter("ignore", km.PhysicsWarning)
    print("| ratio | wall clock | CPU time |\n|---|---|---|")
    for part in (throughput, time_to_error, scaling, variants):
        part()
