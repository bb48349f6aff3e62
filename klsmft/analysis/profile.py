"""What can be read off the tables of a chain, whether steady or evolving."""

import functools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from klsmft.analysis.fast_reactions import may_be_too_fast, warn_of_fast_reactions
from klsmft.analysis.problems.chain import Request, random_start, require_room
from klsmft.errors import PhysicsWarning, StartWarning, TooLargeError, share_of_points, whole_number
from klsmft.lattices.cluster import rectangle
from klsmft.models.chain import (
    bond_fluxes,
    cluster_on,
    displacements,
    pattern_at,
    require_ring,
    site_rates,
)
from klsmft.models.finite import particle_counts
from klsmft.models.model import Model
from klsmft.models.values import array_module
from klsmft.solvers.failure import OnFailure, Outcome, concrete, shown, unless_failed
from klsmft.solvers.host import differentiable
from klsmft.solvers.logspace import flushed
from klsmft.theory.sparse.point import Caveat, ChainSolution
from klsmft.theory.sparse.tables import Tables, allowed_by

MAX_GAPS = 500
SMALLEST = 1e-25
"""A probability below this is given as 0."""

_DOUBTS = {
    Caveat.SHOCK: "the chain holds a shock or is near a first-order line{}: the true shock wanders, "
    "and the theory's stands still. The flux is hardly affected, but for the profile, simulate",
    Caveat.START: "the steady state depends on the start{}: this is the one that an empty chain, or "
    "on a ring a random filling, leads to. Choose the start with initial=",
}


class ClosureError(NamedTuple):
    """How much the answer changes from another cluster: an estimate of its error, not a bound."""

    n: int
    flux: Array
    density_profile: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The state of a chain, site by site: what `solve` and `evolve` give with ends or a `PerSite`.

    Arrays have the broadcast shape of the parameters, then any times, then any axis named. Fluxes
    are means over the bonds, and densities over the sites.
    """

    flux: Array
    forward_flux: Array
    reverse_flux: Array
    density: Array
    species_flux: Array
    """``[..., species]``."""
    species_density: Array
    """``[..., species]``."""
    density_profile: Array
    """``[..., site]``: the chance of a particle of any species."""
    flux_profile: Array
    """``[..., bond]``: the net flux from site b to site b + 1."""
    converged: Array
    times: Array | None
    """None for a steady state."""
    _tables: Array
    _model: Model
    _start: Array
    _layout: Tables = field(metadata={"static": True})

    @property
    def n(self) -> int:
        """The cluster's number of sites."""
        return self._layout.n

    @property
    def size(self) -> int:
        """The number of sites."""
        return self._layout.chain.length

    def probability(self, pattern: str, at: int | None = None) -> Array:
        """The chance of a pattern that starts on site ``at``, from 0; by default the mean."""
        cells, starts = pattern_at(self._model, self._layout.chain, pattern, at)
        allowed = allowed_by(cells, self._model.species + 1)
        return jax.device_put(self._chance(allowed, starts))

    def gap_distribution(self, count: int) -> Array:
        """``[..., gap]``: the chance that a particle has 0 to ``count - 1`` empty sites ahead."""
        require_ring(self._layout.chain)
        particle, xp = np.minimum(np.arange(self._model.species + 1), 1), array_module(self._tables)
        if (count := whole_number("count", count, 1)) > MAX_GAPS:
            raise TooLargeError(f"on a chain the limit is {MAX_GAPS} gaps, got {count}")
        patterns = (np.array([particle, *[1 - particle] * gap, particle]) for gap in range(count))
        gaps = [self._chance(allowed, np.arange(self.size)) for allowed in patterns]
        density = xp.asarray(self.density)[..., None]
        return jax.device_put(xp.stack(gaps, -1) / xp.where(density > 0, density, 1))

    @functools.cached_property
    def closure_error(self) -> ClosureError:
        """The change from the cluster of about half the size; for the smallest, to the next.

        If the rules conserve particles, it includes the effect of their fixed number.
        """
        own, xp = self._layout, array_module(self._tables)
        n = cluster_on(own.chain, own.n + self._model.width, self._model.width)
        other = own.smaller() or Tables(own.dynamics, n, own.chain)
        mine = {name: xp.asarray(getattr(self, name)) for name in ClosureError._fields[1:]}
        if own.is_whole_chain:
            return ClosureError(other.n, *jax.device_put([0 * abs(x) for x in mine.values()]))
        start = xp.asarray(self._start)
        if other.n < own.n:
            start = other.within(own, start)
        elif other.holds_closed_chain and xp is np and not np.isin(start, (0, 1)).all():
            start = random_start(other, own.site_states(start).mean(-2))
        else:
            start = other.extended(own, start, xp)
        theirs = self._solved_again(other, start)
        changes = {name: abs(theirs[name] - x) for name, x in mine.items()}
        if own.dynamics.conserved and self.size > 1 and xp is np and self._number_fluctuates:
            for name, change in self._changes_with_whole_particles():
                changes[name] += change
        return ClosureError(other.n, *jax.device_put(list(changes.values())))

    @property
    def _number_fluctuates(self) -> bool:
        """All but a course in time from one configuration, whose cluster errors cover that."""
        return self.times is None or not np.isin(self._start, (0, 1)).all()

    def _changes_with_whole_particles(self) -> Iterator[tuple[str, np.ndarray]]:
        """A real chain has a whole number N of particles, and the theory only fixes ⟨N⟩.

        So the theory's value of A is a mean over N, which exceeds A(N) by about Var(N) A''(N) / 2.
        That is estimated from a second difference, and doubled, since the theory's own A(N) is too
        smooth. The change from rounding ⟨N⟩ is added.
        """
        layout, laws = self._layout, self._layout.dynamics.totals
        several_times = self.times is not None and self.times.ndim > 0
        shape = self.converged.shape[: self.converged.ndim - several_times]
        filling = layout.site_states(np.asarray(self._start)).mean(-2)
        filling = np.broadcast_to(filling, (*shape, filling.shape[-1]))
        whole = particle_counts(filling, self.size, self._model.width) / self.size
        tables = np.nan_to_num(np.asarray(self._tables))
        tables = tables[..., -1, :, :] if several_times else tables
        covered = np.append(0, np.full(self._model.species, self._model.width))
        fillings = [filling, whole]
        for law, way in zip(laws[1:], np.linalg.pinv(laws, 1e-9).T[1:], strict=True):
            step = np.sqrt(layout.number_variance(tables, law))[..., None] / self.size * way
            for other in (whole + step, whole - step):
                other = np.maximum(other, 0)
                other /= np.maximum(other @ covered, 1)[..., None]
                fillings.append(other)
        found = self._solved_again(layout, layout.random(np.stack(fillings)))
        for name in ClosureError._fields[1:]:
            given, rounded, *beside = found[name]
            bends = (
                more + fewer - 2 * rounded
                for more, fewer in zip(beside[::2], beside[1::2], strict=True)
            )
            yield name, abs(rounded - given) + sum(map(abs, bends))

    def _solved_again(self, layout: Tables, start: Any) -> dict[str, Any]:
        times = None if self.times is None else np.asarray(self.times)
        return profile_fields(Request(self._model, layout, start, True, times), "mark", quiet=True)

    def _chance(self, allowed: np.ndarray, starts: np.ndarray) -> Any:
        xp = array_module(self._tables)
        by_site = self._layout.probability(xp.asarray(self._tables), allowed, starts, xp)
        return flushed(by_site.mean(-1), SMALLEST)

    def __repr__(self) -> str:
        return f"Profile({self._model!r}, n={self.n}, size={self.size}, flux={shown(self.flux)})"


def profile_of(problem: Request, on_failure: OnFailure) -> Profile:
    """Solve, or evolve if the problem has times."""
    fields = profile_fields(problem, on_failure) | {"times": problem.times, "_start": problem.start}
    return Profile(**jax.device_put(fields), _model=problem.model, _layout=problem.tables)


def profile_fields(problem: Request, on_failure: OnFailure, quiet: bool = False) -> dict[str, Any]:
    """The arrays of a `Profile`."""
    tables, times = problem.tables, problem.times
    by_time = () if times is None else times.shape
    require_room(tables, math.prod(problem.shape + by_time))
    question, inputs = problem._replace(times=None if times is None else np.ravel(times)).question()
    length = math.prod(question.shape) + 2
    result = differentiable(functools.partial(ChainSolution, question), length, inputs)
    xp, size, shape = array_module(result), question.equations.size, problem.shape + by_time
    found = result[..., :-2].reshape(*shape, question.shape[1])
    moves = found[..., size:].reshape(*shape, tables.chain.length, len(tables.dynamics.rules))
    grid = question.equations.on_sites(found[..., :size], xp)
    densities = flushed(tables.site_states(grid)[..., 1:], SMALLEST)
    fastest = inputs[..., : question.factors].max(-1)
    moves = flushed(moves, SMALLEST * fastest.reshape(problem.shape + (1,) * (len(by_time) + 2)))
    steps = displacements(tables.dynamics, tables.chain)
    forward, reverse = (xp.tensordot(moves, np.maximum(sign * steps, 0), 2) for sign in (+1, -1))
    fields = {
        "flux": (forward - reverse).sum(-1),
        "forward_flux": forward.sum(-1),
        "reverse_flux": reverse.sum(-1),
        "density": densities.sum(-1).mean(-1),
        "species_flux": forward - reverse,
        "species_density": densities.mean(-2),
        "density_profile": densities.sum(-1),
        "flux_profile": bond_fluxes(tables.dynamics, tables.chain, moves, xp),
        "_tables": grid,
    }
    fields = checked(problem, fields, result[..., -2:], on_failure, quiet)
    if xp is np and not quiet:
        _check_fast_reactions(problem, moves, tables.site_states(grid))
    converged = fields["converged"].reshape(problem.shape + (1,) * len(by_time))
    return fields | {"converged": xp.broadcast_to(converged, shape)}


def _check_fast_reactions(problem: Request, moves: np.ndarray, filling: np.ndarray) -> None:
    tables, cluster = problem.tables, rectangle(problem.tables.n)
    rates = site_rates(problem.model, tables.chain)
    if not tables.is_whole_chain and may_be_too_fast(tables.dynamics, cluster, rates):
        rates = np.broadcast_to(
            rates[..., None, :, :] if moves.ndim > len(problem.shape) + 2 else rates, moves.shape
        )
        warn_of_fast_reactions(tables.dynamics, cluster, rates, moves, filling, problem.times)


def checked(
    problem: Request,
    fields: dict[str, Any],
    verdicts: Any,
    on_failure: OnFailure,
    quiet: bool = False,
) -> dict[str, Any]:
    """Fail or warn as ``verdicts[..., Outcome or Caveat]`` say, and add ``converged``."""
    outcome, doubt = (verdicts[..., k].astype(np.int32) for k in (0, 1))
    what = f"the {problem.tables.n}-cluster equations of {problem.model!r} could not be solved"
    in_time = problem.times is not None
    fields = unless_failed(
        fields, outcome, on_failure, lambda failed: what + share_of_points(failed), in_time
    )
    if not quiet and (known := concrete(doubt)) is not None:
        warn_of_chain_caveats(known, stacklevel=6)
    return fields | {"converged": outcome == Outcome.FOUND}


def warn_of_chain_caveats(doubts: np.ndarray, stacklevel: int) -> None:
    """Put the `Caveat` of each point into words."""
    for kind, message in _DOUBTS.items():
        if (doubts == kind).any():
            category = StartWarning if kind == Caveat.START else PhysicsWarning
            warnings.warn(message.format(share_of_points(doubts == kind)), category, stacklevel)
