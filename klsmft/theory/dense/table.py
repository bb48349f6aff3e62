"""Reading a cluster's *table*: the probabilities of its states, as in `Cluster.patterns`."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.lattices.cluster import Cluster, numbering
from klsmft.lattices.patterns import Shape
from klsmft.solvers.logspace import NEVER, log_sum


def entries(cluster: Cluster, states: int, sites: Shape, shape: Shape | None = None) -> np.ndarray:
    """``[state of the sites, :]``: the entries of the table that show it.

    They are those of the given shape, or else of the first into which the sites can be translated.
    """
    if shape is None:
        shape, sites = (sites and cluster.find(sites)) or (cluster.shapes[0], sites)
    rest = [site for site in shape if site not in sites]
    start = cluster.shapes.index(shape) * states**cluster.sites
    return start + numbering(shape, [*sites, *rest], states).reshape(states ** len(sites), -1)


def log_marginals(cluster: Cluster, states: int, parts: Sequence[Shape], log_table: Array) -> Array:
    """log P of every state of each of these parts of the cluster in turn."""
    places = [entries(cluster, states, part) for part in parts]
    widest, nothing = max(each.shape[1] for each in places), len(log_table)
    padded = [
        np.pad(p, [(0, 0), (0, widest - p.shape[1])], constant_values=nothing) for p in places
    ]
    return log_sum(jnp.append(log_table, NEVER)[np.vstack(padded)])
