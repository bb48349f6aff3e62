"""A search for wrong numbers, over seeded random rule sets.

python benchmarks/search.py theory       1,000 sets against a 120-digit integration
python benchmarks/search.py chains       500 open chains against the full master equation
python benchmarks/search.py rules        180 of those, for frequencies and sensitivities
python benchmarks/search.py simulation   240 sets against the full master equation, with each engine
python benchmarks/search.py scatter      80 sets with rates over eight decades, with 12 seeds each
python benchmarks/search.py currents     240 open chains: fluctuations, responses and schedules
python benchmarks/search.py counted      60 of those: the simulator's variance, and its driven flux
python benchmarks/search.py networks     200 graphs and 100 sets of lanes: the simulator, likewise
"""

import functools
import itertools
import multiprocessing
import sys
from collections import Counter
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from random_chains import KINDS, check_chain, check_rules
from random_currents import check_driving, check_errors, check_fluctuations
from random_networks import check_network
from random_rules import check_theory
from random_simulations import DECADES, check_scatter, check_simulation

SHAPES = 40


def of_shape(check, seeds, shape):
    return {(shape, seed): tuple(check(shape, seed)) for seed in range(seeds)}


def search(check, seeds):
    """Each shape compiles once, in a process of its own."""
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
        for found in pool.imap_unordered(functools.partial(of_shape, check, seeds), range(SHAPES)):
            yield from found.items()


def theory():
    verdicts = []
    for case, verdict in search(check_theory, 25):
        verdicts.append(verdict)
        if verdict != ("right", "right"):
            print("shape and seed", case, verdict, flush=True)
    for name, column in zip(("solve", "evolve"), zip(*verdicts, strict=True), strict=True):
        print(name, dict(Counter(column)))


def chains(check=check_chain, count=500, calls=("solve", "evolve", "flux_gradient")):
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=5) as pool:
        verdicts = []
        for seed, verdict in enumerate(pool.imap(check, range(count), chunksize=6)):
            verdicts.append(verdict)
            if set(verdict) != {"right"}:
                print("seed", seed, KINDS[seed % len(KINDS)], verdict, flush=True)
    for name, column in zip(calls, zip(*verdicts, strict=True), strict=True):
        print(name, dict(Counter(column)))


def rules():
    chains(check_rules, 180, ("frequency", "sensitivity", "exact sensitivity"))


def currents():
    chains(check_fluctuations, 240, ("variance", "exact variance", "cumulant function", "response"))
    chains(check_driving, 240, ("solve", "solve_exact", "evolve"))


def counted():
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=10) as pool:
        scores = np.array(pool.map(check_errors, range(60), chunksize=1))
    print(
        "| | runs without a warning | mean | rms | scatter / error | largest |\n" + "|---" * 6 + "|"
    )
    for name, own in zip(("variance", "driven flux"), scores.swapaxes(0, 1), strict=True):
        quiet, whole = own[np.isfinite(own)], own[np.isfinite(own).all(1)]
        figures = quiet.mean(), np.mean(quiet**2) ** 0.5, whole.var(1, ddof=1).mean() ** 0.5
        shown = " | ".join(f"{x:.2f}" for x in figures)
        print(f"| {name} | {quiet.size} | {shown} | {abs(quiet).max():.1f} |")
        for seed in np.flatnonzero((abs(own) > 4).any(1)):
            print("seed", seed, own[seed].round(1), file=sys.stderr)


def simulation():
    print("| | runs | warned | values | rms | largest without a warning |\n" + "|---" * 6 + "|")
    for engine in sys.argv[2:] or ("bitwise", "events"):
        cases = dict(search(functools.partial(check_simulation, engine=engine), len(DECADES)))
        for k, name in enumerate(("in time", "steady")):
            quiet = {case: runs[k][:2] for case, runs in cases.items() if not runs[k][2]}
            counted = np.concatenate([scores[lively] for scores, lively in quiet.values()])
            largest = {case: abs(scores).max() for case, (scores, _) in quiet.items()}
            rms = np.sqrt(np.mean(counted**2))
            figures = f"{len(counted)} | {rms:.2f} | {max(largest.values()):.1f}"
            print(f"| {engine}, {name} | {len(cases)} | {len(cases) - len(quiet)} | {figures} |")
            for case in (case for case, score in largest.items() if score > 4):
                print("shape and seed", case, quiet[case][0].round(1), file=sys.stderr)


def scatter():
    heads = (
        "values | sets that fluctuate | rms | scatter / error | beyond 4 errors | of those, quiet"
    )
    print(f"| | {heads} |\n" + "|---" * 7 + "|")
    for engine in sys.argv[2:] or ("bitwise", "events"):
        cases = dict(search(functools.partial(check_scatter, engine=engine), 2))
        scores, warned, ratios = map(np.array, zip(*itertools.chain(*cases.values()), strict=True))
        lively, far = np.isfinite(ratios), abs(scores) > 4
        rms, ratio = (np.sqrt(np.mean(x[lively] ** 2)) for x in (scores, ratios))
        figures = (
            f"{lively.sum()} | {rms:.2f} | {ratio:.2f} | {far.sum()} | {(far & ~warned).sum()}"
        )
        print(f"| {engine} | {scores.size} | {figures} |", flush=True)
        for case, found in cases.items():
            for quiet in (x[~w] for x, w, _ in found if (abs(x[~w]) > 4).any()):
                print("shape and draw", case, quiet.round(1), file=sys.stderr)


def networks():
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=20) as pool:
        exact, theory, *engines = zip(*pool.map(check_network, range(300), 1), strict=True)
    print(f"solve_exact is within {max(exact):.0e}, and solve within {max(theory):.0e} of evolve")
    for name, scores in zip(("bitwise", "events"), map(np.hstack, engines), strict=True):
        rms, far = np.sqrt(np.mean(scores**2)), (abs(scores) > 4).mean()
        print(f"{name}: {scores.size} values, rms {rms:.2f}, {far:.2%} beyond 4 errors")


if __name__ == "__main__":
    searches = theory, chains, rules, currents, counted, simulation, scatter, networks
    {each.__name__: each for each in searches}[sys.argv[1]]()
