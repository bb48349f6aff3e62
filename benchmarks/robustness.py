"""Convergence and symmetries of the solver at random points of the whole KLS domain.

python benchmarks/robustness.py [N ...]     by default 2, 4, 6 and 10
"""

import sys

import numpy as np

import klsmft as km

SOLVED_AND_CHECKED = {2: (10_000, 10_000), 4: (10_000, 10_000), 6: (10_000, 1000), 10: (500, 30)}

rng = np.random.default_rng(0)
J, E = rng.uniform(-2, 2, 10_000), rng.uniform(-10, 10, 10_000)
T, C = np.exp(rng.uniform(np.log(0.1), np.log(100), 10_000)), rng.random(10_000)


def solved(n, chosen, field=1, mirrored=False):
    """Flux, P(00), P(01) and P(11) at the chosen points; NaN where the solve says it failed."""
    parts = []
    for i in np.split(chosen, len(chosen) // (100 if n <= 6 else 1)):
        model = km.KLS(J=J[i], E=field * E[i], T=T[i])
        state = km.solve(model, n, density=1 - C[i] if mirrored else C[i], on_failure="mark")
        assert np.array_equal(state.converged, np.isfinite(state.flux))
        parts.append([state.flux, *map(state.probability, ("00", "01", "11"))])
    return np.concatenate(parts, axis=1)


def worst(found, expected):
    return f"{np.nanmax(abs(found / expected - 1)):.1e}"


print("| n | converged | F(1-c) = F(c) | F(-E) = -F(E) | Ising at E = 0 | checked at |")
print("|---|---|---|---|---|---|")
for n in map(int, sys.argv[1:] or SOLVED_AND_CHECKED):
    count, checked = SOLVED_AND_CHECKED.get(n, (500, 30))
    flux = solved(n, np.arange(count))[0]
    hardest = np.argsort(-abs(J / T)[:count])[:checked]
    _, p00, p01, p11 = solved(n, hardest, field=0)
    print(
        f"| {n} | {np.isfinite(flux).sum()} of {count} "
        f"| {worst(solved(n, hardest, mirrored=True)[0], flux[hardest])} "
        f"| {worst(solved(n, hardest, field=-1)[0], -flux[hardest])} "
        f"| {worst(p00 * p11 / p01**2, np.exp(4 * J / T)[hardest])} "
        f"| the {checked} of largest \\|J\\|/T |",
        flush=True,
    )
