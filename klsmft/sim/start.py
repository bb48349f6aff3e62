"""Where the lattices start: a random or an ordered filling, or configurations that are given."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from klsmft.errors import InputError
from klsmft.lattices.lattice import Lattice
from klsmft.lattices.patterns import read_grid
from klsmft.lattices.period import require_fitting, sublattices
from klsmft.lattices.supercell import period_of, primitive_of
from klsmft.models.chain import check_distances, configuration
from klsmft.models.crystal.kinds import states_of_cell
from klsmft.models.filling import random_filling
from klsmft.models.finite import particle_counts, separate_parts
from klsmft.models.model import Model, dynamics_of


@dataclass(frozen=True, eq=False)
class RandomStart:
    """Sites filled at random.

    With ``fixed_numbers``, every lattice gets the same number of particles of each species.
    Otherwise each site is drawn independently.
    """

    data: np.ndarray
    """``[..., state]``: the probability of each state of a site."""
    sites: int
    fixed_numbers: bool
    width: int
    ends: bool
    parts: tuple[np.ndarray, ...] = ()
    """The sites of each group of lanes that keeps its own particles, if there are several."""

    @property
    def points(self) -> tuple[int, ...]:
        """The shape of the points for which it has different fillings."""
        return self.data.shape[:-1]

    def most_particles(self, sites: int) -> int:
        """The largest number of particles on any lattice. It needs ``fixed_numbers``."""
        return int(particle_counts(self.data, sites, self.width)[..., 1:].sum(-1).max())

    def states(self, points: Any, point: int, replica: int, rng: np.random.Generator) -> np.ndarray:
        """``[site]``: the states of one replica. ``point`` is a flat index into ``points``."""
        if self.parts:
            found = np.zeros(self.sites, np.uint8)
            for part in self.parts:
                own = replace(self, sites=len(part), parts=())
                found[part] = own.states(points, point, replica, rng)
            return found
        filling = _of_point(self.data, points, point, 1)
        kinds = np.arange(len(filling), dtype=np.uint8)
        if not self.fixed_numbers:
            return rng.choice(kinds, self.sites, p=filling / filling.sum())
        counts = particle_counts(filling, self.sites, self.width)
        # Shuffle wide particles as if they had one site each, and then insert their other sites.
        counts[0] -= (self.width - 1) * counts[1:].sum()
        packed = rng.permutation(np.repeat(kinds, counts))
        if self.width == 1:
            return packed
        spread = np.insert(packed, np.repeat(np.flatnonzero(packed) + 1, self.width - 1), 0)
        return spread if self.ends else np.roll(spread, rng.integers(self.sites))


@dataclass(frozen=True, eq=False)
class GivenStart:
    """Configurations ``[..., replica, site]``; the replica axis may have length 1."""

    data: np.ndarray

    @property
    def points(self) -> tuple[int, ...]:
        """The shape of the points for which it has different configurations."""
        return self.data.shape[:-2]

    def most_particles(self, sites: int) -> int:
        """The largest number of particles on any lattice."""
        return int(np.count_nonzero(self.data, axis=-1).max())

    def states(self, points: Any, point: int, replica: int, rng: np.random.Generator) -> np.ndarray:
        """``[site]``: the states of one replica. ``point`` is a flat index into ``points``."""
        return _of_point(self.data, points, point, 2)[replica % self.data.shape[-2]]


@dataclass(frozen=True, eq=False)
class OrderedStart:
    """Each sublattice filled at random, to a density of its own.

    The whole lattice gets as many particles as a `RandomStart` at the mean density would.
    """

    data: np.ndarray
    """``[..., sublattice, state]``: the probability of each state of a site."""
    sublattice: np.ndarray
    """``[site]``: the sublattice that each site is in."""

    @property
    def points(self) -> tuple[int, ...]:
        """The shape of the points for which it has different fillings."""
        return self.data.shape[:-2]

    def most_particles(self, sites: int) -> int:
        """The largest number of particles on any lattice."""
        return int(particle_counts(self.data.mean(-2), sites)[..., 1:].sum(-1).max())

    def states(self, points: Any, point: int, replica: int, rng: np.random.Generator) -> np.ndarray:
        """``[site]``: the states of one replica. ``point`` is a flat index into ``points``."""
        filling, sites = _of_point(self.data, points, point, 2), len(self.sublattice)
        # Round down, and then add the missing particles where most was rounded off.
        wanted = filling * sites / len(filling)
        counts = np.floor(wanted).astype(int)
        missing = particle_counts(filling.mean(0), sites, 1) - counts.sum(0)
        for state in np.repeat(range(len(missing)), missing.clip(0)):
            room = counts.sum(1) < sites // len(filling)
            counts[np.where(room, (wanted - counts)[:, state], -np.inf).argmax(), state] += 1
        found, kinds = np.zeros(sites, np.uint8), np.arange(len(missing), dtype=np.uint8)
        for k, own in enumerate(counts):
            found[self.sublattice == k] = rng.permutation(np.repeat(kinds, own))
        return found


Start = RandomStart | GivenStart | OrderedStart


def starting_point(
    model: Model, lattice: Lattice, replicas: int, density: Any, initial: Any
) -> Start:
    """The start that ``density`` or ``initial`` describes. At most one of them may be given."""
    size, sites = lattice.stated_shape, math.prod(lattice.shape)
    if initial is None:
        fixed = bool(model.conserved) or model.width > 1
        parts = tuple(separate_parts(dynamics_of(model), sites)) if model.lanes else ()
        filling = random_filling(model, density)
        return RandomStart(filling, sites, fixed, model.width, lattice.ends, parts)
    if density is not None:
        raise InputError("initial fixes the density: give one of the two, not both")
    if hasattr(initial, "_solution"):  # a state from `solve`, whose class may not be imported here
        return _start_from_theory(model, lattice, initial)
    if isinstance(initial, str) and lattice.uneven:
        initial = configuration(model, lattice, initial)
    if isinstance(initial, str) and lattice.crystal:
        whole = len(initial) == sites and initial.isascii() and initial.isdigit()
        count = model.species + 1
        digits = list(map(int, initial)) if whole else states_of_cell(initial, count, lattice)
        initial = np.resize(digits, size)
    states = _as_states(initial, model)
    if isinstance(initial, str) and states.ndim == model.dim:
        repeats, left = np.divmod(size, states.shape)
        if left.any():
            sides = " × ".join(map(str, states.shape))
            raise InputError(f"initial has {sides} sites: size must be a multiple of that")
        states = np.tile(states, repeats)
    if states.shape[-len(size) :] != size:
        raise InputError(f"initial has shape {states.shape}, which must end in the size, {size}")
    states = states.reshape(*states.shape[: -len(size)] or (1,), sites)
    if states.shape[-2] not in (1, replicas):
        raise InputError(
            f"initial holds {states.shape[-2]} replicas, and must hold 1 or replicas={replicas}"
        )
    check_distances(states, model.width, lattice.ends)
    return GivenStart(states)


def _start_from_theory(model: Model, lattice: Lattice, state: Any) -> OrderedStart:
    """A start with the sublattice densities of a state from `solve`."""
    filling, own = np.asarray(state._filling), state._lattice
    if primitive_of(own) != dynamics_of(model).lattice or lattice.uneven or model.width > 1:
        raise InputError(
            "initial, as a state of the theory, must be of the model's own uniform lattice: "
            "without ends, lanes, roads, a PerSite or a width"
        )
    if filling.shape[-1] != model.species + 1 or not np.isfinite(filling).all():
        raise InputError(
            "initial, as a state of the theory, must have the model's species, and must have "
            "converged at every point"
        )
    require_fitting(lattice, period_of(own))
    return OrderedStart(filling, sublattices(lattice, period_of(own)))


def _as_states(initial: Any, model: Model) -> np.ndarray:
    """A pattern or an array as an array of valid states. Its shape is not checked."""
    if isinstance(initial, str):
        rows = np.array(
            [np.frombuffer(row.encode(), np.uint8) - ord("0") for row in read_grid(initial)]
        )
        initial = rows[0] if model.dim == len(rows) == 1 else rows.T
    try:
        states = np.asarray(initial)
        valid = states.dtype.kind in "biuf" and np.isin(states, range(model.species + 1)).all()
    except ValueError:
        valid = False
    if not valid:
        raise InputError(f"initial must hold a state from 0 to {model.species} for every site")
    return states.astype(np.uint8)


def _of_point(data: np.ndarray, points: tuple[int, ...], point: int, own_axes: int) -> np.ndarray:
    """The last ``own_axes`` axes of the data, at the flat index ``point`` of the other axes."""
    spread = np.broadcast_to(data, points + data.shape[data.ndim - own_axes :])
    return spread[np.unravel_index(point, points)]
