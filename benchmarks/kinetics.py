"""The quick ways in time, for motors and for surface reactions; and simulated sensitivities.

``python benchmarks/kinetics.py`` gives the times, and with ``errors`` the simulator's scatter.
"""

import itertools
import subprocess
import sys
import warnings

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from timing import best_of, report
from waiting import IMPORT

import klsmft as km

J, E, T = -1, 3, 0.5
STEP = {"rate": 35, "displacement": 1}


def with_scipy(n):
    """DOP853 on the closed KLS equations: dP/dt = matrix @ (the Markov table of n + 2 sites)."""
    matrix, net = sparse.dok_array((2**n, 2 ** (n + 2))), np.zeros(2 ** (n + 2))
    for word, x in itertools.product(range(2 ** (n + 2)), range(n - 1)):
        a, b, c, d = (word >> n + 1 - x - k & 1 for k in range(4))
        if b != c:
            rate = min(1, np.exp((b - c) * (E - 4 * J * (a - d)) / T))
            after = word ^ 3 << n - 1 - x
            net[word] += (b - c) * rate * (x == 0)
            # The cluster is the first n sites; or the last n, for the moves at its left end.
            for shift in [2] + [0] * (x < 2):
                matrix[(after >> shift) % 2**n, word] += rate
                matrix[(word >> shift) % 2**n, word] -= rate
    matrix = matrix.tocsr()

    def extended(table):
        pairs = table.reshape(-1, 2)
        conditional = pairs / pairs.sum(1, keepdims=True)
        for _ in range(2):
            table = (table.reshape(-1, len(conditional), 1) * conditional).ravel()
        return table

    def flux():
        start, options = np.full(2**n, 0.5**n), {"method": "DOP853", "rtol": 1e-8, "atol": 1e-12}
        end = solve_ivp(lambda _, table: matrix @ extended(table), (0, 20), start, **options)
        return net @ extended(end.y[:, -1])

    return flux


def evolved(n):
    return lambda: km.evolve(km.KLS(J, E, T), n, 0.5, times=20).flux


def gene(sites, steps):
    """The one-step gene has the same mean time at each codon."""
    k = np.random.default_rng(0).uniform(4, 30, sites)
    rules = {"|0 -> |1": 0.2, "1 -> 0": 0.004}
    if steps == 1:
        rules, k = rules | {"10 -> 01": "k", "1| -> 0|": "k"}, 1 / (1 / k + 1 / 35)
    else:
        rules |= {"1 -> 2": "k", "20 -> 01": STEP, "2| -> 0|": 35, "2 -> 0": 0.004}
    return lambda: km.solve(km.Model(rules, {"k": km.PerSite(k)}, width=10), 10).flux


def turnover(k):
    model = km.example_model("zgb").replace(y=np.linspace(0.02, 0.98, 50), k=k)
    return lambda: km.sensitivity(model, 2, of="CO2").rate_control


def critical():
    return km.critical_point(km.example_model("contact-process"), 6, "lambda", (1, 4), 1).value


def one_import():
    subprocess.run([sys.executable, *IMPORT], check=True)


def times():
    rows = []
    for n in (6, 8, 14):
        ours, theirs = evolved(n), with_scipy(n)
        assert abs(ours() / theirs() - 1) < 1e-7
        rows.append((f"evolve, n = {n}", "DOP853", *best_of(20 if n < 10 else 2, ours, theirs)))
    rows.append(("two steps, 400 sites", "one step", *best_of(7, gene(400, 2), gene(400, 1))))
    rows.append(("4,000 sites", "400", *best_of(7, gene(4000, 2), gene(400, 2))))
    rows += [
        (f"ZGB, k = {k:g}", "import", *best_of(3, turnover(k), one_import)) for k in (100, 1e6)
    ]
    rows.append(("contact process, n = 6", "import", *best_of(3, critical, one_import)))
    report(rows)


def errors(seeds=60):
    """(Simulated - exact) / error, for a motor on an open chain and for reactions on a ring."""
    motor = {"|0 -> |1": "a", "1 -> 2": 1, "20 -> 01": STEP | {"rate": 2}, "2| -> 0|": 1}
    motor["2 -> 0"] = {"rate": 0.1, "name": "named"}
    ring = {"0 -> 1": "a", "10 <-> 01": 1, "11 -> 00": {"rate": 2, "name": "named"}}
    print("| model | quantity | rms | mean |\n|---|---|---|---|")
    for label, model, rules in (
        ("chain", km.Model(motor, {"a": 0.6}, width=2), ["named", "2| -> 0|", "|0 -> |1"]),
        ("ring", km.Model(ring, {"a": 0.6}), ["named", "0 -> 1"]),
    ):

        def quantities(result, rules=rules):
            found = result.sensitivity("named")
            control = {f"control by {rule}": x for rule, x in found.rate_control.items()}
            frequencies = {f"frequency of {rule}": result.frequency(rule) for rule in rules}
            return frequencies | {"d/da": found.parameters["a"]} | control

        exact = quantities(km.solve_exact(model, 8))
        runs = [quantities(km.simulate(model, 8, sweeps=300, seed=seed)) for seed in range(seeds)]
        for name, true in exact.items():
            scores = np.array([(run[name].value - true) / run[name].error for run in runs])
            print(f"| {label} | {name} | {np.sqrt(np.mean(scores**2)):.2f} | {scores.mean():.2f} |")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    errors() if sys.argv[1:] == ["errors"] else times()
