"""What a sweep costs beyond the bare batched solve, and how that grows with the grid.

Every time is warm, and the least of two interleaved runs. Memory is the peak of a new process
that sweeps the large grid with a checkpoint and saves it as netCDF and CSV.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import best_of

import klsmft as km

REPEATS = 2
MODEL = km.KLS(J=-1, T=0.5)
DENSITY = np.linspace(0.01, 0.99, 100)
SMALL, LARGE = np.linspace(0, 8, 100), np.linspace(0, 8, 1000)


def bare(fields: np.ndarray) -> np.ndarray:
    return np.asarray(km.solve(MODEL.replace(E=fields[:, None]), 4, density=DENSITY).flux)


def swept(fields: np.ndarray) -> np.ndarray:
    return km.sweep(MODEL, 4, DENSITY, parameters={"E": fields}).flux.values


def saved(fields: np.ndarray, suffixes: tuple[str, ...] = (".nc",)) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        checkpoint = Path(folder, "checkpoint")
        results = km.sweep(MODEL, 4, DENSITY, parameters={"E": fields}, checkpoint=checkpoint)
        for suffix in suffixes:
            km.save_sweep(results, Path(folder, "sweep" + suffix))
    return results.flux.values


def peak_bytes() -> int:
    subprocess.run([sys.executable, __file__, "--once"], check=True)
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit


def main() -> None:
    memory = peak_bytes()
    cases = {
        "bare": lambda: bare(LARGE),
        "swept": lambda: swept(LARGE),
        "saved": lambda: saved(LARGE),
        "small": lambda: saved(SMALL),
    }
    best = dict(zip(cases, best_of(REPEATS, *cases.values()), strict=True))

    print("| KLS at n = 4 | measured | ratio |\n|---|---|---|")
    print(f"| bare `solve`, 10⁵ points | {best['bare']:.2f} s | |")
    for name, text in (("swept", "`sweep`"), ("saved", "with a checkpoint, saved as netCDF")):
        print(f"| {text} | {best[name]:.2f} s | {best[name] / best['bare']:.2f} × bare |")
    growth = best["saved"] / best["small"]
    print(f"| the same, 10⁴ points | {best['small']:.2f} s | 10⁵ take {growth:.1f} × |")
    print(f"| peak memory, 10⁵ points | {memory / 1e9:.2f} GB | |")


if __name__ == "__main__":
    if sys.argv[1:] == ["--once"]:
        saved(LARGE, (".nc", ".csv"))
    else:
        main()
