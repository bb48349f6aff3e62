"""What can be read off a cluster's probabilities, whether steady or evolving."""

import functools
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.errors import ConvergenceError, InputError, TooLargeError, whole_number
from klsmft.hierarchy.cluster import row
from klsmft.hierarchy.placements import starting_at
from klsmft.memory import require_memory
from klsmft.models.patterns import at_origin, parse_pattern
from klsmft.models.rates import VANISHING
from klsmft.models.values import as_values, is_traced
from klsmft.numerics.core.batching import lanes_for, map_points
from klsmft.numerics.core.failure import raising_unless
from klsmft.numerics.core.theory import Theory
from klsmft.precision import require_float64

MAX_DISTANCE = 1_000_000

NEGLIGIBLE = 1e10 * VANISHING
"""What is left of a probability that is zero because a density is."""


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
    _theory: Theory = field(metadata={"static": True})
    _noisy: bool = field(metadata={"static": True})
    """Whether the table comes from integrating in time: see `Theory.probabilities`."""

    def probability(self, pattern: str) -> Array:
        """The probability of a pattern of any size, such as ``"1100"`` or ``"1**1"``."""
        dynamics = self._theory.dynamics
        patterns = (parse_pattern(pattern, dynamics.states, dynamics.dim),)
        return self._read("probabilities", (patterns, self._noisy))[..., 0]

    def gap_distribution(self, count: int) -> Array:
        """``[..., gap]``: the chance that a particle has 0 to ``count - 1`` empty sites ahead."""
        return self._read("gap_distribution", (self._distances(count),))

    def pair_correlation(self, count: int) -> Array:
        """``[..., r]``: <n_0 n_r> - c² along the field, for r = 0 to ``count - 1``."""
        return self._read("pair_correlation", (self._distances(count),))

    def structure_factor(self, k: Any) -> Array:
        """``[..., *k.shape]``: S(k) = Σ_r e^{ikr} (<n_0 n_r> - c²), with k in radians per site."""
        k = as_values("k", k)
        if not is_traced(k) and not np.isfinite(k).all():
            raise InputError("k must be finite")
        values = self._read("structure_factor", (), jnp.ravel(jnp.asarray(k, dtype=float)))
        trusted = (jnp.isfinite(values).all(-1) | ~self.converged).all()
        message = "the correlations reach too far (beyond 1e8 sites) for the sum over distances"
        values = values * raising_unless(trusted, ConvergenceError(message))
        return values.reshape(self.converged.shape + np.shape(k))

    @property
    def compressibility(self) -> Array:
        """S(0), the variance of the particle number per site; c(1 - c) without correlations."""
        return self.structure_factor(0.0)

    def _distances(self, count: int) -> int:
        count = whole_number("count", count, 1)
        if count > MAX_DISTANCE:
            raise TooLargeError(f"count must be at most {MAX_DISTANCE}, got {count}")
        require_memory(24.0 * count * self.converged.size, "this table", "ask for fewer distances")
        return count

    def _read(self, method: str, arguments: tuple[Any, ...], each: Array | None = None) -> Array:
        require_float64()
        return _read(self._theory, method, arguments, self._log_table, self._zero, each)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _read(
    theory: Theory,
    method: str,
    arguments: tuple[Any, ...],
    log_tables: Array,
    zero: Array,
    each: Array | None,
) -> Array:
    """Call a method of the theory at every point: with ``arguments``, or with each of ``each``."""

    def one(log_table: Array, zero: Array) -> Array:
        read = functools.partial(getattr(theory, method), log_table)
        return _flushed(read(*arguments) if each is None else jax.lax.map(read, each), zero)

    return map_points(one, zero.shape, lanes_for(1000 * log_tables.shape[-1]), log_tables, zero)


def observe(
    theory: Theory, log_table: Array, rates: Array, zero: Array, noisy: bool
) -> dict[str, Array]:
    """The fields of a `ClusterState` at one point, other than ``converged``.

    The solvers are given tiny numbers in place of zero rates and densities. With the true
    ``rates``, and all below ``zero`` taken as 0, no trace of those is left.
    """
    species = range(1, theory.states)
    hops = [placed for placed in starting_at(theory.dynamics) if any(placed.displacement)]
    patterns = (*map(row, species), *(at_origin(hop.before) for hop in hops))
    steps = np.array([hop.displacement for hop in hops]).reshape(-1, len(species))
    which_rate = np.array([hop.rate for hop in hops], dtype=int)

    found = _flushed(theory.probabilities(log_table, patterns, noisy), zero)
    density, flows = found[: len(species)], found[len(species) :] * rates[which_rate]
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


def _flushed(values: Array, zero: Array) -> Array:
    """Zero below the threshold, but with the derivative kept."""
    return values - jax.lax.stop_gradient(jnp.where(abs(values) < zero, values, 0))
