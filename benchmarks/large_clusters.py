"""Time and memory of large clusters, each in a process of its own.

python benchmarks/large_clusters.py [N ...]     the cost of each size; by default 12 to 20
python benchmarks/large_clusters.py gradient N  the gradient too
python benchmarks/large_clusters.py derive      the symbolic 8-cluster
python benchmarks/large_clusters.py limit       extrapolations from 14 and from 20 sites
"""

import multiprocessing
import resource
import subprocess
import sys
import time

import jax
import numpy as np
from timing import best_of, report

import klsmft as km


def cost(n, gradient):
    def flux(J, E, T, c):
        return km.solve(km.KLS(J=J, E=E, T=T), n, density=c).flux

    point, start = (-1.0, 3.0, 0.5, 0.5), time.perf_counter()
    compiled = flux
    if gradient:
        compiled = jax.jit(jax.value_and_grad(flux, argnums=(0, 1, 2, 3))).lower(*point).compile()
    else:
        flux(0.0, 3.0, 0.5, 0.5)  # the random filling is the root here, so this only compiles
    compiling, times = time.perf_counter() - start, []
    for _ in range(3 if n < 17 else 1):
        start = time.perf_counter()
        found = [float(x) for x in jax.tree.leaves(compiled(*point))]
        times.append(time.perf_counter() - start)
    return found, compiling, min(times), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def costs(sizes, gradient=False):
    print(
        "| n | flux | compiling, s | solving, s | per further site | peak GB |\n" + "|---" * 6 + "|"
    )
    previous = None
    for n in sizes:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            found, compiling, seconds, memory = pool.apply(cost, (n, gradient))
        growth = f"{(seconds / previous[1]) ** (1 / (n - previous[0])):.2f}" if previous else ""
        values = ", ".join(f"{x:.9f}" for x in found)
        print(
            f"| {n} | {values} | {compiling:.0f} | {seconds:.3g} | {growth} | {memory:.1f} |",
            flush=True,
        )
        previous = n, seconds


def derive():
    def run(program):
        return lambda: subprocess.run([sys.executable, "-c", program], check=True)

    start = "import klsmft as km; exact = km.derive(km.KLS(), 8); dict(exact)"
    bare = run("import jax, sympy")
    times = best_of(2, run(start), run(start + "; dict(km.close(exact))"), bare)
    report(
        (f"a new process {what} every equation of n = 8", "`import jax, sympy`", seconds, times[2])
        for what, seconds in zip(("derives", "derives and closes"), times, strict=False)
    )


def limit():
    J, E, c = np.transpose([(-1, 3, 0.5), (-1, 3, 0.3), (-1, 4, 0.5), (-1, 1, 0.5), (1, 3, 0.5)])
    near, far = (km.extrapolate(km.KLS(J, E, 0.5), c, up_to=n).flux for n in (14, 20))
    print("| J | E | c | up to 14 | up to 20 | difference / error at 14 |\n" + "|---" * 6 + "|")
    for i, share in enumerate(abs(near.value - far.value) / near.error):
        print(f"| {J[i]:g} | {E[i]:g} | {c[i]} | {near[i]} | {far[i]} | {share:.2f} |")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["derive"]:
            derive()
        case ["limit"]:
            limit()
        case ["gradient", n]:
            costs([int(n)], gradient=True)
        case sizes:
            costs([int(n) for n in sizes] or range(12, 21))
