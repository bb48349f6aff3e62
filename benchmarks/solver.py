"""The 4-cluster solver: a warm curve against SciPy, and the cost of a gradient."""

from functools import partial

import jax
import numpy as np
import scipy.optimize
import sympy
from timing import best_of, report

import klsmft as km

J, E, T = -1.0, 3.0, 0.5
DENSITIES = np.linspace(0.01, 0.99, 500)


def scipy_curve():
    """The same closed equations in NumPy, with common subexpressions taken out."""
    model = km.KLS()
    closed = km.close(km.derive(model, 4))
    arguments = [closed.unknowns, *closed.densities, *model.symbols.values()]
    change = sympy.lambdify(arguments, [eq.rhs for eq in closed.values()], "numpy", cse=True)
    flux = sympy.lambdify(arguments, closed.flux, "numpy", cse=True)

    def curve():
        fluxes = []
        for c in DENSITIES:
            random = [c ** p.count("1") * (1 - c) ** p.count("0") for p in closed]
            root = scipy.optimize.root(change, random, args=(c, J, E, T))
            fluxes.append(flux(root.x, c, J, E, T))
        return np.array(fluxes)

    return curve


def flux(J, E, T, c):
    return km.solve(km.KLS(J=J, E=E, T=T), 4, density=c).flux


def main():
    baseline = scipy_curve()
    times = best_of(3, baseline, lambda: flux(J, E, T, DENSITIES))
    rows = [("`scipy.optimize.root`, 500 points", "`solve`, 500 points", *times)]
    right = np.isclose(baseline(), flux(J, E, T, DENSITIES), rtol=1e-6, atol=0).sum()

    value = jax.jit(flux)
    gradient = jax.jit(jax.grad(lambda *point: flux(*point).sum(), argnums=(0, 1, 2, 3)))
    for label, c in (("one point", 0.3), ("500 points", DENSITIES)):
        times = best_of(20, lambda c=c: gradient(J, E, T, c), lambda c=c: value(J, E, T, c))
        rows.append((f"gradient in J, E, T and c, {label}", "the solve", *times))
    model = km.KLS(J=J, E=E, T=T)
    for n in (4, 6, 8):
        course = partial(km.evolve, model, n, 0.5, times=np.arange(21))
        times = best_of(1, course, partial(km.solve, model, n, 0.5))
        rows.append((f"`evolve` to t = 20 at n = {n}", "the solve", *times))
    report(rows)
    print(f"\nSciPy found the physical root at {right} of the 500 points.")


if __name__ == "__main__":
    main()
