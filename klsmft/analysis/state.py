"""What can be read off a cluster's probabilities, whether steady or evolving."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from klsmft.errors import InputError, TooLargeError, whole_number
from klsmft.lattices.patterns import parse_pattern
from klsmft.memory import require_memory
from klsmft.models.moves import starting_at
from klsmft.models.values import array_module, as_values, is_traced
from klsmft.precision import require_float64
from klsmft.solvers.batching import Cost, map_points
from klsmft.solvers.failure import Outcome, unless_failed
from klsmft.solvers.logspace import flushed
from klsmft.theory.dense.form import Form

MAX_DISTANCE = 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class ClusterState:
    """Arrays have the broadcast shape of the parameters and the density, then any axis named.

    Fluxes count sites moved along the field, per site and unit of time.
    """

    flux: Array
    """The net flux of all species."""
    forward_flux: Array
    reverse_flux: Array
    density: Array
    """The share of sites that hold a particle of any species."""
    species_flux: Array
    """``[..., species]``."""
    species_density: Array
    """``[..., species]``."""
    converged: Array
    _log_table: Array
    _zero: Array
    """Anything smaller than this stands for an exact zero."""
    _theory: Form = field(metadata={"static": True})
    _followed: bool = field(metadata={"static": True})
    """Whether the table comes from integrating in time: see `Form.probabilities`."""

    def probability(self, pattern: str) -> Array:
        """The probability of a pattern of any size, such as ``"1100"`` or ``"1**1"``."""
        dynamics = self._theory.dynamics
        patterns = (parse_pattern(pattern, dynamics.states, dynamics.dim),)
        return jax.device_put(self._read("probabilities", (patterns, self._followed), 1)[..., 0])

    def gap_distribution(self, count: int) -> Array:
        """``[..., gap]``: the chance that a particle has 0 to ``count - 1`` empty sites ahead."""
        return self._by_distance("gap_distribution", count)

    def pair_correlation(self, count: int) -> Array:
        """``[..., r]``: <n_0 n_r> - c² along the field, for r = 0 to ``count - 1``."""
        return self._by_distance("pair_correlation", count)

    def structure_factor(self, k: Any) -> Array:
        """``[..., *k.shape]``: S(k) = Σ_r e^{ikr} (<n_0 n_r> - c²), with k in radians per site."""
        k = as_values("k", k)
        if not is_traced(k) and not np.isfinite(k).all():
            raise InputError("k must be finite")
        values = self._read("structure_factor", (), 1, k)
        xp = array_module(values)
        finite = xp.isfinite(values).all(tuple(range(self.converged.ndim, values.ndim)))
        outcome = xp.where(finite | ~xp.asarray(self.converged), Outcome.FOUND, Outcome.LONG_RANGE)
        return jax.device_put(unless_failed(values, outcome, "raise", lambda _: "S(k) is unknown"))

    @property
    def compressibility(self) -> Array:
        """S(0), the variance of the particle number per site; c(1 - c) without correlations."""
        return self.structure_factor(0.0)

    def _by_distance(self, method: str, count: int) -> Array:
        count = whole_number("count", count, 1)
        if count > MAX_DISTANCE:
            raise TooLargeError(f"count must be at most {MAX_DISTANCE}, got {count}")
        require_memory(24.0 * count * self.converged.size, "this table", "ask for fewer distances")
        return jax.device_put(self._read(method, (count,), count))

    def _read(self, method: str, arguments: tuple[Any, ...], results: int, *k: Any) -> Any:
        return read_tables(
            self._theory, self._log_table, self._zero, method, arguments, results, *k
        )


def read_tables(
    theory: Form,
    log_table: Any,
    zero: Any,
    method: str,
    arguments: tuple[Any, ...],
    results: int,
    *k: Any,
) -> Any:
    """Call a method of the theory at every point, and there with each value of any ``k``."""
    require_float64()
    points, inner = zero.shape, np.shape(*k) if k else ()
    xp, shape = array_module(log_table, zero, k), points + inner

    def spread(x: Any) -> Any:
        own = x.shape[len(points) :]
        return xp.broadcast_to(xp.asarray(x).reshape(points + (1,) * len(inner) + own), shape + own)

    each = spread(log_table), spread(zero), *(xp.broadcast_to(x, shape) for x in k)
    cost = Cost(1000.0 * theory.table_size, results + theory.table_size)
    return map_points(_read, (theory, method, arguments), shape, cost, each)


def _read(
    theory: Form,
    method: str,
    arguments: tuple[Any, ...],
    log_table: Array,
    zero: Array,
    *k: Array,
) -> Array:
    return flushed(getattr(theory, method)(log_table, *arguments, *k), zero)


def observe(
    theory: Form, log_table: Array, rates: Array, zero: Array, followed: bool
) -> dict[str, Array]:
    """The fields of a `ClusterState` at one point, other than ``converged``.

    The solvers are given tiny numbers in place of zero rates and densities. With the true
    ``rates``, and all below ``zero`` taken as 0, no trace of those is left.
    """
    species, lattice = range(1, theory.states), theory.cluster.lattice
    hops = [placed for placed in starting_at(theory.dynamics) if any(placed.displacement)]
    singles = [((site, state),) for site in lattice.cell for state in species]
    patterns = (*singles, *(lattice.standard(hop.before) for hop in hops))
    steps = np.array([hop.displacement for hop in hops]).reshape(-1, len(species))
    which_rate = np.array([hop.rate for hop in hops], dtype=int)

    found = flushed(theory.probabilities(log_table, patterns, followed), zero) / len(lattice.cell)
    density = found[: len(singles)].reshape(-1, len(species)).sum(0)
    flows = found[len(singles) :] * rates[which_rate]
    forward, reverse = (flows @ np.maximum(sign * steps, 0.0) for sign in (+1, -1))
    return {
        "flux": (forward - reverse).sum(),
        "forward_flux": forward.sum(),
        "reverse_flux": reverse.sum(),
        "density": density.sum(),
        "species_flux": forward - reverse,
        "species_density": density,
        "_log_table": log_table,
        "_zero": zero,
    }
