"""What a user waits: a first run, a second, and a new length of array.

The unit, an *import*, is a new process that imports jax and sympy and runs one trivial jit. It is
timed before each pair of runs, and the median of each is taken.
"""

import compileall
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import klsmft as km

IMPORT = ["-c", "import jax, sympy; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"]
REPEATS = 3


def seconds(work, *arguments, **options):
    start = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - start


def process(arguments, cache):
    variables = {**os.environ, "KLSMFT_CACHE": cache}
    command = [sys.executable, *arguments]
    return seconds(subprocess.run, command, env=variables, check=True, capture_output=True)


def runs(cluster):
    """The seconds of an import, of a run with an empty cache, and of one at another field."""
    T = 3.4 if "x" in cluster else 0.5
    flux = f"-m klsmft flux --J -1 --T {T} --density 0.5 --n {cluster} --E".split()
    with tempfile.TemporaryDirectory() as cache:
        return [process(each, cache) for each in (IMPORT, [*flux, "3"], [*flux, "2.5"])]


def new_lengths():
    model = km.KLS(J=-1, E=3, T=0.5)
    calls = {
        "solve": lambda c: km.solve(model, 4, c),
        "solve, and three observables": lambda c: (
            (state := km.solve(model, 4, c)).probability("110"),
            state.gap_distribution(20),
            state.compressibility,
        ),
        "flux_gradient": lambda c: km.flux_gradient(model, 4, c),
        "sweep": lambda c: km.sweep(model, 4, c),
        "evolve": lambda c: km.evolve(model, 4, c[: 1 + len(c) // 100], times=c[:50]),
    }
    for name, call in calls.items():
        times = [seconds(call, np.linspace(0.01, 0.99, k)) for k in (5, 500, 1, 17, 130, 333)]
        yield name, max(times[2:])


def main():
    # As pip does on installing, and has done for JAX and SymPy. A checkout may have no bytecode.
    compileall.compile_dir(km.__path__[0], quiet=1)
    print("| n | first run, s | imports | second run, s | imports |\n|---|---|---|---|---|")
    units = []
    for cluster in sys.argv[1:] or [*map(str, range(1, 13)), "2x2 --dim 2"]:
        unit, *times = np.median([runs(cluster) for _ in range(REPEATS)], axis=0)
        units.append(unit)
        print(f"| {cluster} |", *(f"{t:.1f} | {t / unit:.2f} |" for t in times), flush=True)
    print(f"\nAn import takes {(unit := np.median(units)):.2f} s.\n")
    print("| a new length, n = 4 | seconds | imports |\n|---|---|---|")
    for name, taken in new_lengths():
        print(f"| {name} | {taken:.3f} | {taken / unit:.3f} |")


if __name__ == "__main__":
    main()
