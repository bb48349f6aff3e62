"""A headway distribution at n = 4, against a C loop that gets its peak to 1%."""

import numpy as np
from c_baseline import run_headways
from timing import best_of, report

import klsmft as km

PHYSICS, SIZE, SEEDS = (-1, 3, 0.5), 1000, 32


def c_seconds(detectors, bin_width, peak):
    """Lengthen the run until its rms error is small enough; from there it falls as 1 / √length."""
    sweeps, enough = 50, 0.01 if detectors > 1 else 0.03
    while True:
        runs = [run_headways(PHYSICS, SIZE, sweeps, detectors, bin_width, k) for k in range(SEEDS)]
        found = np.array([density[int(peak[0] / bin_width)] for density, _ in runs])
        if (error := np.sqrt(np.mean((found / peak[1] - 1) ** 2))) <= enough:
            return min(seconds for _, seconds in runs) * max(error / 0.01, 1) ** 2
        sweeps = int(sweeps * 1.3)


if __name__ == "__main__":
    density, _ = run_headways(PHYSICS, 20_000, 20_000, 20_000, 0.1, seed=SEEDS)
    peak = (density.argmax() + 0.5) * 0.1, density.max()
    times = np.linspace(0, 20, 201)
    (seconds,) = best_of(9, lambda: km.time_headways(km.KLS(*PHYSICS), 4, 0.5, times=times))
    cases = {
        "one detector, bins of 0.5": (1, 0.5),
        "every bond a detector, bins of 0.1": (SIZE, 0.1),
        "every bond a detector, bins of 0.5": (SIZE, 0.5),
    }
    report([("201 times", f"C: {k}", seconds, c_seconds(*v, peak)) for k, v in cases.items()])
