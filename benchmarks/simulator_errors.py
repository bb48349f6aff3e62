"""Are the error bars right? The scatter of the flux over 100 seeds, against the reported error.

With 100 seeds the ratio is itself uncertain by 7%. Each run has 100 replicas at half filling.
"""

import warnings

import numpy as np

import klsmft as km
from klsmft.sim import plan

SEEDS = 100
CASES = [
    ("TASEP limit", km.KLS(J=0, E=np.inf, T=1), 300, {"warmup": 0, "sweeps": 2000}),
    ("J = -1, E = 3, T = 0.5", km.KLS(-1, 3, 0.5), 300, {"warmup": 2000, "sweeps": 2000}),
    ("J = 1, E = 3, T = 0.5", km.KLS(1, 3, 0.5), 200, {"warmup": 5000, "sweeps": 3000}),
    ("J = -1, E = 1, T = 3.4", km.KLS(-1, 1, 3.4, dim=2), (12, 12), {"sweeps": 1000}),
    ("J = 1, E = 4, T = 3.4", km.KLS(1, 4, 3.4, dim=2), (12, 12), {"sweeps": 1000}),
    ("TASEP, a small ring", km.TASEP(q=1), 12, {"sweeps": 300}),
    ("TASEP, a short run", km.TASEP(q=1), 300, {"sweeps": 50}),
]

if __name__ == "__main__":
    plan.SNAPSHOT_BYTES = 0  # the flux needs no snapshots, and in short runs they cost time
    print("| case | size | scatter | reported error | ratio | warnings |\n" + "|---" * 6 + "|")
    for name, model, size, protocol in CASES:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", km.PhysicsWarning)
            fluxes = [
                km.simulate(model, size, 0.5, replicas=100, seed=seed, **protocol).flux
                for seed in range(SEEDS)
            ]
        scatter = np.std([flux.value for flux in fluxes], ddof=1)
        error = np.sqrt(np.mean([flux.error**2 for flux in fluxes]))
        figures = f"{scatter:.2e} | {error:.2e} | {scatter / error:.2f} | {len(caught)}"
        print(f"| {name} | {size} | {figures} |", flush=True)
