"""Ordered phases: ``python benchmarks/order.py speed`` or ``errors``.

``errors`` compares the theory with simulations that start ordered.
"""

import sys
import warnings

import numpy as np
from timing import best_of, report

import klsmft as km

POINTS = [
    ("square", 0, 2, 0.5),
    ("square", 0.5, 1.8, 0.45),
    ("square", 1, 1.8, 0.5),
    ("square", 1, 1.5, 0.46),
    ("square", 2, 1.2, 0.5),
    ("square", 2, 1.2, 0.46),
    ("square", 3, 0.8, 0.5),
    ("square", 3, 1.5, 0.5),
    ("honeycomb", 0.5, 1.2, 0.46),
    ("triangular", 0, 1, 1 / 3),
    ("triangular", 0.5, 1.1, 1 / 3),
]
SIZES = {"square": (72, 36), "honeycomb": 36, "triangular": 51}
"""About 2,600 sites each."""


def speed():
    def curve(temperatures, **options):
        gas = km.KLS(J=-1, E=1, T=temperatures, dim=2)
        return lambda: km.solve(gas, (2, 2), 0.5, on_failure="mark", **options).converged

    through, above = np.linspace(1.2, 3.6, 50), np.linspace(2.5, 4.9, 50)
    ordered = curve(through, period="auto")
    ours, hot, same = best_of(3, ordered, curve(above), curve(through))
    print(f"{(~ordered()).sum()} points fail; without a period, {(~curve(through)()).sum()}.\n")
    name = "50 temperatures through the transition"
    report([(name, "50 above it", ours, hot), (name, "the same, uniform", ours, same)])


def errors():
    def cell(state, run):
        flux = f"{state.flux / run.flux.value - 1:+.0%}" if run.model.parameters["E"] else ""
        return f"{flux} | {state.order_parameter / run.order_parameter.value - 1:+.1%}"

    print("| lattice | E | T | c | flux | order | pairs: flux | order | loops: flux | order |")
    print("|---" * 10 + "|")
    for lattice, E, T, c in POINTS:
        gas = km.KLS(J=-1, E=E, T=T, lattice=lattice)
        states = [km.solve(gas, n, c, period="auto") for n in (2, "loops")]
        run = km.simulate(gas, SIZES[lattice], initial=states[1], warmup=10_000, sweeps=20_000)
        measured = f"{run.flux if E else 0} | {run.order_parameter}"
        theory = " | ".join(cell(state, run) for state in states)
        print(f"| {lattice} | {E} | {T} | {c:.2f} | {measured} | {theory} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1] != "errors":
        warnings.simplefilter("ignore", km.PhysicsWarning)
    {"speed": speed, "errors": errors}[sys.argv[1]]()
