"""The event-driven engine and its tracers.

python benchmarks/events.py speed     against two loops in C, on one core; sizes; memory
python benchmarks/events.py choice    the default engine against the other
python benchmarks/events.py tracers   correlation factors, and their errors against the scatter
"""

import functools
import resource
import sys
import time
import warnings
from unittest import mock

import numpy as np
from c_baseline import run_c, run_without_rejection
from timing import best_of

import klsmft as km
from klsmft.sim.drivers.legs import Legs

POINT, FREE = (-1, 1, 3.4), (0, 0, 1)


def events_per_second(point, side, density, sweeps, **options):
    """Of a whole call of `simulate` with one replica, which runs on one core."""
    run = functools.partial(km.simulate, km.KLS(*point, dim=2), side, density, engine="events")
    run = functools.partial(run, sweeps=sweeps, warmup=0, replicas=1, **options)
    counts, advance = [], Legs.advance
    with mock.patch.object(Legs, "advance", lambda *given: counts.append(advance(*given))):
        run()
    return sum(counts) / best_of(3, run)[0]


def speed():
    print("| 100 × 100 | million hops a second | C, rejecting | ratio | C, with lists | ratio |")
    print("|---" * 6 + "|")
    for name, point, density, sweeps in (
        ("99.9% full, no interaction", FREE, 0.999, 100_000),
        ("99.9% full, KLS", POINT, 0.999, 200_000),
        ("half full, no interaction", FREE, 0.5, 500),
        ("half full, KLS", POINT, 0.5, 1000),
    ):
        ours, system = events_per_second(point, 100, density, sweeps), (*point, density, (100, 100))
        listed = min((run_without_rejection(*system, sweeps) for _ in range(3)), key=lambda x: x[1])
        plain = min(run_c(*system, sweeps=2000).seconds for _ in range(3)) * sweeps / 2000
        speeds = listed.attempts / plain, listed.attempts / listed.seconds
        cells = " | ".join(f"{each / 1e6:.2g} | {ours / each:.3g}" for each in speeds)
        print(f"| {name} | {ours / 1e6:.2g} | {cells} |", flush=True)
    for density, sweeps in ((0.5, 1000), (0.999, 200_000)):
        small = events_per_second(POINT, 100, density, 3 * sweeps)
        large = events_per_second(POINT, 316, density, 3 * sweeps // 10)
        print(f"an event at 10⁵ sites ÷ one at 10⁴, at the density {density}: {small / large:.2f}")
    ratio = events_per_second(POINT, 100, 0.5, 1000, tracers=True)
    print(f"speed with tracers ÷ without: {ratio / events_per_second(POINT, 100, 0.5, 1000):.2f}")


def memory():
    peaks = []
    for sweeps in (2000, 2000, 200_000):
        km.simulate(km.KLS(*POINT, dim=2), 100, 0.999, sweeps=sweeps, replicas=16, tracers=True)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    print(f"peak memory of a run 100 times as long: {peaks[2] / peaks[1]:.3f} times as much")


def choice():
    """The cost of a given error is the time of a run times the square of its error."""
    gas, codons = km.KLS(*POINT, dim=2), km.PerSite(np.random.default_rng(0).uniform(4, 30, 300))
    print("| | default | its cost ÷ the other's |\n|---|---|---|")
    for name, model, size, density, sweeps, replicas in (
        ("KLS ring", km.KLS(-1, 3, 0.5), 2000, 0.5, 100_000, 64),
        ("KLS ring, T = 0.6, E = 1", km.KLS(-1, 1, 0.6), 2000, 0.5, 100_000, 64),
        ("KLS ring, T = 0.45, E = 1", km.KLS(-1, 1, 0.45), 500, 0.5, 400_000, 64),
        ("KLS ring, T = 0.37, E = 1", km.KLS(-1, 1, 0.37), 500, 0.5, 400_000, 64),
        ("KLS ring, T = 0.25, E = 1", km.KLS(-1, 1, 0.25), 200, 0.5, 10**8, 64),
        ("50 × 50, half full", gas, 50, 0.5, 10_000, 64),
        ("the same with 4 replicas", gas, 50, 0.5, 10_000, 4),
        ("100 × 100, 99% full", gas, 100, 0.99, 4000, 64),
        ("100 × 100, 99.5% full", gas, 100, 0.995, 4000, 64),
        ("100 × 100, 99.7% full", gas, 100, 0.997, 5000, 64),
        ("100 × 100, 99.9% full", gas, 100, 0.999, 15_000, 64),
        ("the same with 4 replicas", gas, 100, 0.999, 200_000, 4),
        ("cubic, 14³, half full", km.KLS(-1, 1, 7, lattice="cubic"), 14, 0.5, 4000, 64),
        ("the same with one vacancy", km.KLS(-1, 1, 7, lattice="cubic"), 14, 0.9996, 30_000, 64),
        ("open TASEP", km.TASEP(1, 0.3, 0.6), 200, None, 30_000, 64),
        ("a gene, α = 0.1", km.TASEP(codons, 0.1, width=10), None, None, 4000, 64),
        ("a gene, α = 0.03", km.TASEP(codons, 0.03, width=10), None, None, 10_000, 64),
        ("a gene, α = 0.003", km.TASEP(codons, 0.003, width=10), None, None, 100_000, 64),
        ("ZGB, k = 100", km.example_model("zgb").replace(y=0.45, k=100), 32, None, 300, 64),
        ("contact process", km.example_model("contact-process"), 500, 1, 1000, 64),
    ):
        run = functools.partial(km.simulate, model, size, replicas=replicas)
        settled = run(density, warmup=0, sweeps=sweeps).configurations
        run = functools.partial(run, initial=settled, warmup=0, seed=1)
        default, cost, seconds = _cost(run, sweeps=sweeps)
        other, length = {"bitwise": "events", "events": "bitwise"}[default], 1 + sweeps // 10**4
        run(sweeps=1, engine=other)
        while (found := _cost(run, sweeps=length, engine=other))[2] < 0.6 * seconds:
            length = int(length * min(10, 1.2 * seconds / found[2]))
        print(f"| {name} | {default} | {cost / found[1]:.2g} |", flush=True)


def _cost(run, **options):
    """A few replicas know their error too roughly, so then that of the blocks stands for it."""
    start = time.perf_counter()
    found = run(**options)
    seconds, watched = time.perf_counter() - start, "flux" if found.flux.value else "density"
    variance = getattr(found, watched).error ** 2
    if found.replicas < 16:
        variance = np.var(getattr(found, f"{watched}_series").value, ddof=1) / 32
    return found.engine, seconds * variance, seconds


def tracers():
    print("| lattice | sites | f | known | Haven ratio |\n" + "|---" * 5 + "|")
    for lattice, side, J, T, density, known in (
        ("honeycomb", 45, 0, 1, None, "1/3"),
        ("square", 64, 0, 1, None, "0.466942"),
        ("triangular", 64, 0, 1, None, "0.56006"),
        ("diamond", 13, 0, 1, None, "1/2"),
        ("cubic", 16, 0, 1, None, "0.653109"),
        ("bcc", 16, 0, 1, None, "0.727194"),
        ("fcc", 16, 0, 1, None, "0.781451"),
        ("honeycomb", 32, 0, 1, 0.5, "0.597(2)"),
        ("square", 48, 0, 1, 0.5, "0.7120(7)"),
        ("cubic", 12, 0, 1, 0.5, "0.845(2)"),
        ("honeycomb", 32, -1, 2.5, 0.5, "0.541(2)"),
        ("square", 48, -1, 3.4, 0.5, "0.663(2)"),
        ("cubic", 12, -1, 7, 0.5, "0.828(2)"),
    ):
        model = (
            km.KLS(J, 0, T, lattice=lattice) if J else km.Model({"10 -> 01": 1}, lattice=lattice)
        )
        sites, sweeps = side**model.dim * len(model.lattice.positions), 2000 if density else 30_000
        filling, warmup = density or 1 - 1 / sites, 200 * bool(J)
        run = km.simulate(
            model, side, filling, tracers=True, sweeps=sweeps, warmup=warmup, replicas=32
        )
        name = f"{lattice}, {'half full' if density else 'one vacancy'}" + f", T = {T}" * bool(J)
        print(f"| {name} | {sites} | {run.correlation_factor} | {known} | {run.haven_ratio} |")
    model = km.KLS(-1, 0, 3.4, dim=2)
    runs = [
        km.simulate(model, 12, 0.5, tracers=True, sweeps=4000, warmup=100, replicas=16, seed=seed)
        for seed in range(60)
    ]
    for name in ("tracer_diffusion", "correlation_factor", "jump_diffusion", "haven_ratio"):
        values, errors = np.transpose(
            [(x.value, x.error) for x in (getattr(r, name) for r in runs)]
        )
        print(f"{name}: scatter ÷ error = {np.std((values - np.median(values)) / errors):.2f}")


if __name__ == "__main__":
    if sys.argv[1] != "tracers":
        warnings.simplefilter("ignore", km.PhysicsWarning)
    for part in {"speed": [memory, speed], "choice": [choice], "tracers": [tracers]}[sys.argv[1]]:
        part()
