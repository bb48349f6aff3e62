"""Time and peak memory of ``solve_exact`` at half filling, each case in a fresh process."""

import multiprocessing
import resource
import sys
import time

import klsmft as km

CASES = [((-1, 3, 0.5), 20), ((-1, 3, 0.5), 24), ((1, 1, 0.25), 24), ((-1, 1, 3.4), (4, 6))]


def measure(point, size):
    model, solve = km.KLS(*point, dim=2 if isinstance(size, tuple) else 1), km.solve_exact
    start = time.perf_counter()
    flux = solve(model, size, 0.5).flux
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return (
        f"| {point} | {size} | {flux:.10g} | {time.perf_counter() - start:.1f} | {peak / 1e9:.2f} |"
    )


if __name__ == "__main__":
    print("| J, E, T | size | flux | seconds | peak GB |\n|---|---|---|---|---|")
    for case in CASES:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(measure, case), flush=True)
