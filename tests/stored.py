"""What a user of one release has stored: ``python tests/stored.py tests/data/release-X.Y``.

It uses only calls that the first release had, so that it runs with each of them.
"""

import contextlib
import json
import sys
from pathlib import Path

import numpy as np

import klsmft as km

RULES = {"10 -> 01": "q * exp(-E)", "110 -> 001": {"rate": "q / 10", "displacement": 2}}
KLS = km.KLS(J=-1, E=3, T=0.5)
RUN = {"size": 12, "density": 0.5, "sweeps": 400, "replicas": 16, "seed": 5}
GRID = {
    "n": [1, 2],
    "density": [0.25, 0.5],
    "parameters": {"E": [1, 3]},
    "gaps": 3,
    "simulate": {"size": 12, "sweeps": 400, "replicas": 25},
}


def models(release):
    """The second release added ends, widths, a rate for each site and shorthand."""
    found = {"model": km.Model(RULES, {"q": 0.5, "E": [1.0, 2.0]}, name="stored")}
    if release != "0.1":
        rules = {"|0 -> |1": "alpha", "10 -> 01": "k", "a1| -> a0|": "k / (1 + a)"}
        found["chain"] = km.Model(rules, {"alpha": 0.2, "k": km.PerSite([1, 2, 3, 4])}, width=2)
    return found


def numbers_of(run):
    estimates = run.flux, run.probability("110"), run.gap_distribution(3), run.flux_series
    listed = [np.asarray(x).tolist() for each in estimates for x in (each.value, each.error)]
    return [*listed, run.configurations[:3].tolist()]


def interrupt(fraction):
    if fraction >= 0.3:
        raise KeyboardInterrupt


def store(folder):
    """Both checkpoints are of unfinished work, and the finished results stand beside them."""
    folder.mkdir()
    for name, model in models(km.__version__[:3]).items():
        km.save_model(model, folder / f"{name}.toml")
    results = km.sweep(KLS, **GRID, checkpoint=folder / "sweep-checkpoint")
    km.save_sweep(results, folder / "sweep.nc")
    (folder / "sweep-checkpoint" / "batch-000001.npz").unlink()
    (folder / "simulation.json").write_text(json.dumps(numbers_of(km.simulate(KLS, **RUN))) + "\n")
    with contextlib.suppress(KeyboardInterrupt):
        km.simulate(KLS, **RUN, checkpoint=folder / "simulation.npz", progress=interrupt)


if __name__ == "__main__":
    store(Path(sys.argv[1]))
