"""The ordering temperature of the 2D KLS model against the field, and its figure in docs/figures.

The simulation measures the ratio ⟨m⁴⟩/⟨m²⟩². Under attraction m is the longest wave across the
field, on lattices with length ∝ width³, and the ratios of two lattices cross at the transition.
Under repulsion m is the wave (π, π), and the ratios do not cross cleanly: larger lattices keep
ordering later. So that is the temperature at which the ratio has the Ising model's critical value.
"""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import klsmft as km

LATTICES = {1: [(10, 16), (20, 20), (44, 26)], -1: [(48, 48), (96, 96)]}
SWEEPS = {1: 60_000, -1: 10_000}
RANGES = {
    (1, 2): (2.3, 3.0),
    (1, 4): (2.5, 3.2),
    (1, 20): (2.8, 3.5),
    (-1, 1): (2.0, 2.3),
    (-1, 2): (1.5, 2.0),
    (-1, 3): (0.9, 1.8),
}
ISING_RATIO = 1.168
FIELDS = {1: np.array([0, 0.5, 1, 2, 3, 4, 6, 8, 12, 16, 20]), -1: np.arange(8) / 2}


def moment_ratio(J, E, temperatures, size):
    sweeps, model = SWEEPS[J], km.KLS(J, E, temperatures, dim=2)
    start = {"density": 0.5} if J > 0 else {"initial": "10/01"}
    run = km.simulate(model, size, warmup=sweeps // 2, sweeps=sweeps, replicas=64, **start)
    x, y = np.indices(size)
    wave = np.exp(2j * np.pi * y / size[1]) if J > 0 else (-1) ** (x + y)
    power = np.array([abs((run.snapshots(k) * wave).sum((-2, -1))) ** 2 for k in range(64)])
    return (power**2).mean((0, 2)) / power.mean((0, 2)) ** 2


def simulated(J, E):
    """From the largest lattices; and how far the next smaller ones are from that."""
    temperatures = np.linspace(*RANGES[J, E], 16)
    ratios = [moment_ratio(J, E, temperatures, size) for size in LATTICES[J]]
    if J > 0:
        near, far = (zero_of(excess, temperatures) for excess in np.diff(ratios, axis=0))
    else:
        near, far = (zero_of(ratio - ISING_RATIO, temperatures) for ratio in ratios)
    return far, abs(far - near)


def zero_of(rising, temperatures):
    k = np.cumsum(rising).argmin()
    assert rising[k] < 0 < rising[k + 1], "the transition is not in this range"
    return np.interp(0, rising[k : k + 2], temperatures[k : k + 2])


if __name__ == "__main__":
    warnings.simplefilter("ignore", km.PhysicsWarning)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    print("| J | E | pair | 2 × 2 | simulation |\n|---|---|---|---|---|")
    for ax, (J, fields) in zip(figure.subplots(1, 2), FIELDS.items(), strict=True):
        curves = {}
        for name, n in (("pair", 2), ("2 × 2", (2, 2))):
            model = km.KLS(J, fields, 1, dim=2)
            found = km.critical_point(
                model, n, "T", (1 if J > 0 else 0.4, 8), 0.5, on_failure="mark"
            )
            curves[name] = dict(zip(fields, found.value, strict=True))
            ax.plot(fields, found.value, ".-", label=name)
        points = {E: simulated(J, E) for sign, E in RANGES if sign == J}
        for E, (T, error) in points.items():
            theory = " | ".join(f"{curve[E]:.3f}" for curve in curves.values())
            print(f"| {J} | {E} | {theory} | {T:.2f} ± {error:.2f} |", flush=True)
        ax.errorbar([*points], *np.transpose([*points.values()]), fmt="ko", label="simulation")
        ax.plot(0, km.critical_temperature(J), "k*", markersize=10, label="exact (Onsager)")
        title = "Attraction, J = 1: strips" if J > 0 else "Repulsion, J = −1: a checkerboard"
        ax.set(xlabel="field E", ylabel="ordering temperature", title=title)
        ax.legend(fontsize="small")
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "ordering.png", dpi=100)
