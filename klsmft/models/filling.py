"""From ``density=`` to a random filling: the probability of each state of a site.

Every calculation starts from the filling, which fixes the value of whatever the rules conserve.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from klsmft.errors import InputError
from klsmft.models.model import Model, dynamics_of, values_of
from klsmft.models.values import as_values, broadcast_shape, is_traced, shape_of_points


def random_filling(model: Model, density: Any, xp: Any = np) -> Any:
    """The probabilities ``[..., state]``, from a density or one density for each species.

    Several species take ``(c1, c2, ...)`` or ``{1: c1, 2: c2}``, each a number or an array. If the
    rules conserve no more than their total, one number is enough, and is shared equally among them.
    With internal states, a list is a list of such totals.

    If the rules conserve nothing, the density may be None. All states are then equally likely,
    except that an open chain, or one of wide particles, starts empty.
    """
    dynamics = dynamics_of(model)
    if density is None:
        if dynamics.conserved:
            raise InputError(f"{model.name} conserves particles, so it needs a density")
        if dynamics.open or dynamics.width > 1:
            return xp.eye(dynamics.states)[0]
        return xp.full(dynamics.states, 1 / dynamics.states)
    if dynamics.open and not dynamics.conserved:
        raise InputError(
            f"{model.name} is an open {'network' if model.lattice else 'chain'}, whose ends set "
            "its density: leave the density out, or give a start with initial="
        )
    if dynamics.conserved and (graph := dynamics.lattice.graph) and graph.pieces > 1:
        raise InputError(
            f"the graph is in {graph.pieces} pieces, each of which keeps its own particles, so one "
            "density does not say how full each is: take one piece at a time, or give initial="
        )
    species = [_checked(name, value) for name, value in _by_species(model, density).items()]
    shape = broadcast_shape({f"density {i}": np.shape(c) for i, c in enumerate(species, 1)})
    total = sum(xp.asarray(c, dtype=xp.float64) for c in species)
    most = 0 if any(map(is_traced, species)) else np.max(sum(species), initial=0)
    if most * model.width > 1 + 1e-12:
        raise InputError(
            f"the densities of the species add up to {most:g}, which is more than 1"
            if model.width == 1
            else f"the density is at most 1/{model.width} at that width, got {most:g}"
        )
    empty = 1 - total
    if len(species) > 1:  # round-off in the sum must not leave holes in a full lattice
        empty = xp.where(abs(empty) <= 1e-12, 0.0, empty)
    return xp.stack([xp.broadcast_to(p, shape) for p in (empty, *species)], axis=-1)


def densities_of(model: Model) -> int:
    """The number of densities in results: one for each species, or one for internal states."""
    return 1 if model.internal_states else model.species


def by_density(model: Model, by_species: Any) -> Any:
    """Derivatives by the densities that results have, from those by each species.

    With a single density c, shared equally, d/dc is the mean over the species.
    """
    return by_species.mean(-1) if densities_of(model) == 1 else by_species


def gives_start(model: Model, density: Any, initial: Any) -> bool:
    """Whether the user chose the initial state, beyond the densities that are conserved."""
    return initial is not None or (density is not None and not model.conserved)


def points_shape(model: Model, filling: Any) -> tuple[int, ...]:
    """The shape to which the parameters and the density broadcast."""
    shapes = {name: shape_of_points(value) for name, value in values_of(model).items()}
    return broadcast_shape({**shapes, "the density": filling.shape[:-1]})


def _by_species(model: Model, density: Any) -> dict[str, Any]:
    """The density of each species, keyed by what an error message should call it."""
    count = model.species
    names = [f"the density of species {i}" for i in range(1, count + 1)]
    if isinstance(density, Mapping):
        given = {str(key): value for key, value in density.items()}
        if given.keys() == {str(i) for i in range(1, count + 1)}:
            return {name: given[str(i)] for i, name in enumerate(names, 1)}
    elif count == 1:
        return {"density": density}
    elif isinstance(density, tuple | list) and not model.internal_states:
        if len(density) == count:
            return dict(zip(names, density, strict=True))
    elif model.conserved in ((), ((1,) * count,)):
        return dict.fromkeys(names, _checked("density", density) / count)
    example = ", ".join([f"{1 / (count + 1):.2g}"] * count)
    raise InputError(
        f"{model.name} has {count} species: give a density for each, as in density=({example})"
    )


def _checked(name: str, density: Any) -> Any:
    density = as_values(name, density)
    if not is_traced(density):
        array = np.asarray(density)
        if (outside := (array < 0) | (array > 1)).any():
            bad = array[outside][0]
            hint = f": did you mean {bad / 100:.2f}?" if 2 <= bad <= 100 else ""
            raise InputError(f"{name} must lie in [0, 1], got {bad:.15g}{hint}")
    return density
