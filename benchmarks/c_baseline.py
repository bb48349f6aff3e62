"""The single-core C loop that the other benchmarks compare with: ``run_c(...)``."""

import ctypes
import functools
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Timed(NamedTuple):
    """One run. Seconds and attempts include the warm-up; the flux does not."""

    flux: float
    seconds: float
    attempts: int


@functools.cache
def library() -> ctypes.CDLL:
    """Compile c_loop.c with ``-O3 -march=native`` and load it."""
    source = Path(__file__).with_name("c_loop.c")
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder, "c_loop.so")
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", built, "-lm"], check=True)
        loaded = ctypes.CDLL(str(built))
    for name in ("ring", "torus", "cubic", "open_chain", "gene", "without_rejection"):
        getattr(loaded, name).restype = ctypes.c_int64
    return loaded


def run_c(
    J: float,
    E: float,
    T: float,
    density: float,
    size: int | tuple[int, ...],
    *,
    warmup: int = 0,
    sweeps: int = 1000,
    seed: int = 0,
) -> Timed:
    """Metropolis KLS from a random filling: a ring of ``size``, or a torus of 2 or 3 sides."""
    rng = np.random.default_rng(seed)
    sites = int(np.prod(size))
    lattice = rng.permutation(np.arange(sites) < round(density * sites)).astype(np.uint8)
    state = rng.integers(1, 2**64, 4, dtype=np.uint64)
    if isinstance(size, tuple):
        bonds, count = _bonds(size), len(size) * sites
        periodic = library().torus if len(size) == 2 else library().cubic
        loop = functools.partial(periodic, lattice.ctypes, bonds.ctypes, count)
    else:
        count = sites
        loop = functools.partial(library().ring, lattice.ctypes, count)
    physics = [ctypes.c_double(value) for value in (J, E, T)]
    start = time.perf_counter()
    loop(*physics, ctypes.c_int64(warmup * count), state.ctypes)
    hops = loop(*physics, ctypes.c_int64(sweeps * count), state.ctypes)
    return Timed(hops / (sweeps * sites), time.perf_counter() - start, (warmup + sweeps) * count)


def run_without_rejection(
    J: float,
    E: float,
    T: float,
    density: float,
    size: tuple[int, int],
    sweeps: float,
    seed: int = 0,
) -> Timed:
    """The same on a square lattice, from lists of the possible hops. Each attempt is a hop."""
    rng = np.random.default_rng(seed)
    sites = size[0] * size[1]
    lattice = rng.permutation(np.arange(sites) < round(density * sites)).astype(np.uint8)
    state, bonds = rng.integers(1, 2**64, 4, dtype=np.uint64), _bonds(size).reshape(-1, 8)
    readers = (np.argsort(bonds.ravel(), kind="stable") // 8).reshape(sites, 16)
    both = np.sort(readers[bonds[:, :2]].reshape(len(bonds), -1))
    near = both[np.diff(both, prepend=-1) > 0].astype(np.uint32)
    member, place = np.empty((2, 15 * len(bonds)), np.uint32)
    own, events = np.empty(len(bonds), np.uint8), np.zeros(1, np.int64)
    tables = lattice.ctypes, bonds.ctypes, near.ctypes, len(bonds)
    numbers = map(ctypes.c_double, (J, E, T, sweeps))
    loop, start = library().without_rejection, time.perf_counter()
    hops = loop(
        *tables, member.ctypes, place.ctypes, own.ctypes, *numbers, state.ctypes, events.ctypes
    )
    return Timed(hops / (sweeps * sites), time.perf_counter() - start, int(events[0]))


def run_headways(
    physics: tuple[float, ...], size: int, sweeps: int, detectors: int, bin_width: float, seed: int
) -> tuple[np.ndarray, float]:
    """The density of the headways of a half-filled ring, bin by bin, and the seconds taken."""
    rng = np.random.default_rng(seed)
    lattice = rng.permutation(np.arange(size) % 2).astype(np.uint8)
    state = rng.integers(1, 2**64, 4, dtype=np.uint64)
    last, counts = np.zeros(size, np.int64), np.zeros(1000, np.int64)
    system, whole = (lattice.ctypes, size, *map(ctypes.c_double, physics)), ctypes.c_int64
    watch = whole(detectors), whole(round(bin_width * size)), last.ctypes, counts.ctypes
    loops, start = library(), time.perf_counter()
    loops.ring(*system, whole(min(sweeps // 2, 5000) * size), state.ctypes)
    loops.headways(*system, whole(sweeps * size), state.ctypes, *watch)
    return counts / counts.sum() / bin_width, time.perf_counter() - start


def run_open(alpha: float, beta: float, size: int, warmup: int, sweeps: int, seed: int) -> Timed:
    """The open TASEP with q = 1, from an empty chain."""
    state = np.random.default_rng(seed).integers(1, 2**64, 4, dtype=np.uint64)
    lattice = np.zeros(size + 2, np.uint8)
    loop = functools.partial(
        library().open_chain, lattice.ctypes, size, *map(ctypes.c_double, (alpha, beta))
    )
    start = time.perf_counter()
    loop(ctypes.c_int64(warmup * (size + 1)), state.ctypes)
    hops = loop(ctypes.c_int64(sweeps * (size + 1)), state.ctypes)
    return Timed(
        hops / (sweeps * (size - 1)), time.perf_counter() - start, (warmup + sweeps) * (size + 1)
    )


def run_gene(
    rates: np.ndarray, alpha: float, width: int, warmup: int, sweeps: int, seed: int
) -> Timed:
    """A loop over the particles of a gene, from an empty one. Its attempts are not counted."""
    state, fastest = (
        np.random.default_rng(seed).integers(1, 2**64, 4, dtype=np.uint64),
        max(*rates, alpha),
    )
    chances = np.ldexp(np.append(rates, alpha) / fastest, 32).astype(np.uint64)
    times = (ctypes.c_double(t * fastest) for t in (warmup, warmup + sweeps))
    loop, start = library().gene, time.perf_counter()
    hops = loop(chances.ctypes, len(rates), width, *times, state.ctypes)
    return Timed(hops / (sweeps * len(rates)), time.perf_counter() - start, 0)


def _bonds(size: tuple[int, ...]) -> np.ndarray:
    number, axes = (
        np.arange(np.prod(size), dtype=np.uint32).reshape(size),
        np.eye(len(size), dtype=int),
    )
    offsets = []
    for step in axes:
        around = [near for near in (*axes, *-axes) if (near != step).any()]
        offsets += [0 * step, step, *around, *(step - near for near in around)]
    columns = [np.roll(number, -offset, axis=range(len(size))) for offset in offsets]
    return np.ascontiguousarray(np.stack(columns, axis=-1))


if __name__ == "__main__":
    print("| lattice | flux | attempts/ns |\n|---|---|---|")
    for case in [(-1, 3, 0.5, 0.5, 10_000), (-1, 1, 3.4, 0.5, (50, 50))]:
        run = run_c(*case, warmup=2000, sweeps=10_000)
        print(f"| {case[-1]} | {run.flux:.5f} | {run.attempts / run.seconds / 1e9:.3f} |")
