"""Are the error bars right? The scatter of the flux over 100 seeds, against the reported error.

With 100 seeds the ratio is itself uncertain by 7%. Each run has 100 replicas at half filling.
"""

import warnings

import numpy as np

import klsmft as km

SEEDS = 100
CASES = [
    ("TASEP limit", km.KLS(J=0, E=np.inf, T=1), 1000, {"warmup": 0, "sweeps": 4000}),
    ("J = -1, E = 3, T = 0.5", km.KLS(-1, 3, 0.5), 1000, {"warmup": 6000, "sweeps": 4000}),
    ("J = 1, E = 3, T = 0.5", km.KLS(1, 3, 0.5), 500, {"warmup": 15_000, "sweeps": 6000}),
    ("J = -1, E = 1, T = 3.4", km.KLS(-1, 1, 3.4, dim=2), (20, 20), {"sweeps": 2000}),
    ("J = 1, E = 4, T = 3.4", km.KLS(1, 4, 3.4, dim=2), (20, 20), {"sweeps": 3000}),
    ("TASEP, a small ring", km.TASEP(q=1), 12, {"sweeps": 300}),
    ("TASEP, a short run", km.TASEP(q=1), 1000, {"sweeps": 50}),
]

if __name__ == "__main__":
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
