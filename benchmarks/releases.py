"""This checkout against an earlier commit, in one run: ``python benchmarks/releases.py COMMIT``.

Each case runs in a new process with an empty cache, for the two in turns. The first call includes
compiling. Of several rounds the shortest time counts. Further arguments choose cases by a word.
"""

import compileall
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from timing import best_of

import klsmft as km

ROUNDS = 5
KLS, PLANE = {"J": -1, "E": 3, "T": 0.5}, {"J": -1, "E": 1, "T": 3.4, "dim": 2}
CURVE = np.linspace(0.02, 0.98, 49)
RATES = np.random.default_rng(0).uniform(4, 30, 400)
RUN = {"warmup": 500, "sweeps": 2000, "replicas": 64}
EVENTS = {"warmup": 0, "sweeps": 1000, "replicas": 1, "engine": "events"}


def kls(n, density=0.5, call="solve", **options):
    return getattr(km, call)(km.KLS(**KLS), n, density, **options).flux


def gene(sites=400, width=9):
    return km.TASEP(q=km.PerSite(RATES[:sites]), alpha=0.15, width=width)


def on_a_crystal():
    return km.simulate(km.KLS(-1, 1, 7, lattice="cubic"), 12, CURVE[:48:3], **RUN).flux.value


def fitted():
    return km.fit(km.KLS(T=1), 4, CURVE, kls(4, CURVE)).rms


def fitted_profile():
    densities = np.asarray(km.solve(gene(100), 9).density_profile)
    unknown = km.TASEP(q=km.PerSite(np.full(100, 10.0)), alpha=0.15, width=9)
    return km.fit_profile(unknown, 9, densities, free="q").chi_squared


CASES = {
    "solve, one point, n = 4": lambda: kls(4),
    "solve, 500 points, n = 4": lambda: kls(4, np.linspace(0, 1, 500)),
    "solve, n = 8": lambda: kls(8, CURVE),
    "solve, n = 14": lambda: kls(14),
    "gradient, 49 points, n = 4": lambda: kls(4, CURVE, "flux_gradient"),
    "evolve, n = 4": lambda: kls(4, call="evolve", times=[20]),
    "sweep, 10,000 points": lambda: km.sweep(km.KLS(**KLS), 4, np.linspace(0, 1, 10**4)).flux.data,
    "square, pairs": lambda: km.solve(km.KLS(**PLANE), 2, CURVE).flux,
    "square, (2, 2)": lambda: km.solve(km.KLS(**PLANE), (2, 2), CURVE).flux,
    "square, (3, 2)": lambda: km.solve(km.KLS(**PLANE), (3, 2), 0.5).flux,
    "derive and close, n = 7": lambda: len(list(km.close(km.derive(km.KLS(), 7)).values())),
    "gene, n = 18": lambda: km.solve(gene(), 18).flux,
    "gene's gradient, n = 18": lambda: km.flux_gradient(gene(), 18).control,
    "gene in time, n = 9": lambda: km.evolve(gene(100), 9, times=[20]).flux,
    "headways, n = 4": lambda: km.time_headways(km.KLS(**KLS), 4, 0.5, times=np.arange(20)),
    "simulate, ring": lambda: km.simulate(km.KLS(**KLS), 2000, 0.5, **RUN).flux.value,
    "simulate, torus": lambda: km.simulate(km.KLS(**PLANE), 40, 0.5, **RUN).flux.value,
    "simulate, gene": lambda: km.simulate(gene(100), warmup=50, sweeps=200).flux.value,
    "simulate, crystal": on_a_crystal,
    "simulate, by events": lambda: km.simulate(km.KLS(**PLANE), 100, 0.5, **EVENTS).flux.value,
    "exact, 20 sites": lambda: km.solve_exact(km.KLS(**KLS), 20, 0.5).flux,
    "exact, 4 x 5": lambda: km.solve_exact(km.KLS(**PLANE), (4, 5), 0.5).flux,
    "fit, n = 4": fitted,
    "fit of a profile": fitted_profile,
}
COMMANDS = {
    "command, n = 4": "--n 4 --T 0.5",
    "command, n = 10": "--n 10 --T 0.5",
    "command, (2, 2)": "--n 2x2 --T 3.4 --dim 2",
}


def first_and_later(name):
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    jax.block_until_ready(CASES[name]())
    first, start = time.perf_counter() - start, time.perf_counter()
    jax.block_until_ready(CASES[name]())
    later = time.perf_counter() - start
    print(first, *(best_of(min(int(2 / later), 200), CASES[name]) if later < 1 else [later]))


def in_new_processes(name, tree):
    with tempfile.TemporaryDirectory() as cache:
        variables = {**os.environ, "KLSMFT_CACHE": cache, "PYTHONPATH": str(tree)}

        def run(*arguments):
            start, command = time.perf_counter(), [sys.executable, *arguments]
            done = subprocess.run(
                command, env=variables, cwd=tree, check=True, stdout=subprocess.PIPE
            )
            return time.perf_counter() - start, done.stdout

        if name in CASES:
            return list(map(float, run(Path(__file__).resolve(), "--case", name)[1].split()))
        flux = f"-m klsmft flux --J -1 --density 0.5 {COMMANDS[name]} --E".split()
        return [run(*flux, field)[0] for field in ("3", "2.5")]


def main(commit, *words):
    here = Path(__file__).resolve().parent.parent
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit, "klsmft"], cwd=here)
        subprocess.run(["tar", "x", "-C", earlier], input=archive, check=True)
        for tree in (here, earlier):
            compileall.compile_dir(Path(tree) / "klsmft", quiet=1)
        print("| case | first, s | ratio | later, s | ratio |\n|---|---|---|---|---|")
        for name in CASES | COMMANDS:
            if not words or any(word in name for word in words):
                rounds = [
                    [in_new_processes(name, t) for t in (here, earlier)] for _ in range(ROUNDS)
                ]
                now, then = np.min(rounds, axis=0)
                cells = (f"{a:.3g} | {a / b:.2f} |" for a, b in zip(now, then, strict=True))
                print(f"| {name} |", *cells, flush=True)


if __name__ == "__main__":
    first_and_later(sys.argv[2]) if sys.argv[1] == "--case" else main(*sys.argv[1:])
