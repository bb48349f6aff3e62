"""Whether any wave grows on a steady state: a quick test, for a warning."""

import numpy as np

from klsmft.analysis.waves.ordering import is_soft, leading_mode
from klsmft.analysis.waves.spectrum import directions, spectra, zone
from klsmft.analysis.waves.vectors import cartesian
from klsmft.closures.closure import Closure
from klsmft.lattices.cell import in_brackets, in_pi
from klsmft.lattices.cluster import Cluster, parse_cluster
from klsmft.lattices.lattice import CHAIN
from klsmft.models.dynamics import Dynamics
from klsmft.models.mixing import mixes

_MOST_STATES = 32
"""On a chain, the cluster that is tested has at most this many states, or else is a pair."""
_FRUSTRATED = 0.22
"""With odd loops, a wave is suspect if |its softness| is below this share of a long wave's."""
_CLEAR = 1e-7
"""Slower growth than this, relative to the fastest mode, could be the error of the state."""


def can_order(dynamics: Dynamics) -> bool:
    """False for one species that mixes on a chain, one move at a time: that never orders."""
    simple = dynamics.on_chain and dynamics.states == 2 and dynamics.update != "parallel"
    return not (simple and mixes(dynamics))


def clusters_to_test(dynamics: Dynamics, cluster: Cluster, from_table: bool) -> list[Cluster]:
    """The clusters in which growing waves are sought, the cheapest first.

    Each may overrule an alarm of the one before. A large cluster costs too much. A small one orders
    far too early in 2D, and in 1D misses species that block each other. If the start was given as a
    table of ``cluster`` (``from_table``), it does not determine the start of a larger one.
    """
    states, on_chain = dynamics.states, dynamics.on_chain
    if not can_order(dynamics):
        return []
    if dynamics.width > 1 or (from_table and cluster.sites <= 2):
        return [cluster]
    if on_chain:
        affordable = int(np.log(_MOST_STATES + 0.5) / np.log(states))
        sites = min(cluster.sites, affordable) if states == 2 or from_table else affordable
        return [parse_cluster(max(sites, min(max(cluster.sites, affordable), 2)), CHAIN)]
    pair = parse_cluster(2, dynamics.lattice)
    if states > 2 or not dynamics.lattice.loops:
        return [pair]
    loops = parse_cluster("loops", dynamics.lattice)
    if from_table and not cluster.find(loops.shapes[0]):
        return [pair]
    return [loops] if cluster == loops else [pair, loops]


def growing_waves(
    closure: Closure, tables: np.ndarray, rates: np.ndarray, zero: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``[point, axis]``: the fastest growing of a few waves; NaN if none grows.

    The second result marks the suspect points, which the next cluster must test. They include those
    at which a wave grows. Triangles frustrate the order that pairs can see, so on such a lattice a
    wave that is only far softer than the long ones is suspect too.
    """
    lattice = closure.cluster.lattice
    k = zone(1, 12, 0.03, 0.1) if lattice.dim == 1 else zone(lattice.dim, 2, 0.1)
    ways = directions(lattice.dim)
    if lattice.crystal:  # triangles order on three sublattices, and a cell may do so within itself
        k = np.vstack([0 * k[0], k, 2 * np.pi / 3 * ways])
    found = np.full((len(tables), lattice.axes), np.nan)
    frustrated = closure.cluster.spec == 2 and any(len(ring) % 2 for ring in lattice.loops)
    suspect = np.zeros(len(tables), bool)
    for point, spectrum in enumerate(spectra(closure, tables, rates, zero)):
        growth = spectrum.growth_rates(k)[:, 0].real
        if growth.max() > _CLEAR * spectrum.scale:
            found[point], suspect[point] = k[growth.argmax()], True
        elif frustrated:
            suspect[point] = is_soft(spectrum, leading_mode(spectrum, k[-len(ways) :]), _FRUSTRATED)
    return found, suspect


def is_long(k: np.ndarray) -> np.ndarray:
    """Whether each of ``k[..., axis]`` stands for the longest waves."""
    return np.asarray(np.linalg.norm(k, axis=-1) < 0.11)


def on_lattice_in_words(dynamics: Dynamics, k: np.ndarray) -> str:
    """The wave that a state is unstable to, for a message."""
    if not dynamics.lattice.crystal:
        return in_words(k, dynamics.dim)
    if not k.any():
        return "order among the sites of its cell"
    return "long waves" if is_long(k) else f"waves of k = {in_brackets(cartesian(dynamics, k))}"


def in_words(k: np.ndarray, dim: int) -> str:
    """A wave vector, for a message.

    >>> in_words(np.array([np.pi, np.pi / 2]), 2), in_words(np.array([0, 0.001]), 2)
    ('waves of k = (π, 0.5π)', 'long waves across the field')
    """
    if is_long(k):
        along, across = abs(k) > 0.1 * np.hypot(*k)
        way = " along the field" if along else " across the field"
        return "long waves" + way * int(dim == 2 and along != across)
    return f"waves of k = {in_pi(k[:dim])}"
