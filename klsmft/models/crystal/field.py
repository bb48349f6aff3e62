"""The direction of the field, and the vector of a bond as a rate sees it."""

import math
from typing import Any

import numpy as np

from klsmft.errors import InputError, PhysicsWarning, warn
from klsmft.lattices.cell import in_brackets
from klsmft.lattices.lattice import Bond, Lattice, Vector
from klsmft.models.dynamics import Dynamics

COMPONENTS = ("dx", "dy", "dz")
STEP = "ds"
"""The bond's component along the field."""


def unit_vector(direction: Any, lattice: Lattice) -> Vector:
    """The field's unit vector, from a Cartesian one, an axis x, y or z, or a cell's a, b or c."""
    axes = len(lattice.vectors[0])
    named = dict(zip("xyz", np.eye(axes), strict=False))
    named |= dict(zip("abc", np.array(lattice.vectors), strict=False))
    try:
        given = "x" if direction is None else direction
        vector = named[given.strip().lower()] if isinstance(given, str) else np.array(given, float)
    except (KeyError, TypeError, ValueError):
        vector = np.zeros(0)
    vector = np.atleast_1d(vector)
    vector = vector if vector[axes:].any() else vector[:axes]
    if vector.shape != (axes,) or not 0 < (length := math.hypot(*vector)) < math.inf:
        raise InputError(
            f"direction must be one of {', '.join(named)}, or {axes} Cartesian components that "
            f"are not all 0; got {direction!r:.60}"
        )
    return tuple((vector / (1 if abs(length - 1) < 1e-14 else length) + 0.0).tolist())


def geometry_of(lattice: Lattice, bond: Bond, direction: Vector) -> tuple[float, ...]:
    """The bond's dx, dy, dz and ds. They are rounded, so that equal steps give equal rates."""
    vector = lattice.vector(*bond)
    scale = 1.001 * min(math.hypot(*each) for each in lattice.vectors)
    values = *vector, *[0] * (3 - len(vector)), vector @ direction
    return tuple(round(float(x), 13 - math.floor(math.log10(scale))) + 0.0 for x in values)


def vector_steps(dynamics: Dynamics) -> np.ndarray:
    """``[class of site, rule, axis]``: what one move adds to the flux vector."""
    lattice = dynamics.lattice
    steps = np.array([r.hop.motion.sum(0) if r.hop else np.zeros(3) for r in dynamics.rules])
    steps = steps[:, : len(lattice.vectors[0])] / lattice.classes
    return np.broadcast_to(steps, (lattice.classes, *steps.shape))


def warn_of_field(dynamics: Dynamics) -> None:
    """Warn if the flux is measured along a direction in which nothing is driven, or can move."""
    lattice, direction = dynamics.lattice, np.array(dynamics.direction)
    used = {s.name for rule in dynamics.rules if rule.hop for s in rule.hop.formula.free_symbols}
    if used.intersection([*COMPONENTS, STEP]) == {"dx"} and abs(direction[0]) < 1 - 1e-12:
        warn(
            f"the flux is measured along {in_brackets(direction)}, but the rates use dx alone: "
            "ds is the step along that direction",
            PhysicsWarning,
        )
    paths = [path for part in dynamics.components for path in part.paths]
    if not any(any(rule.hop.carried) for rule in dynamics.rules if rule.hop):
        return
    ways = np.reshape(paths, (-1, lattice.dim)) @ lattice.vectors
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    if paths and abs(ways @ direction).max() < 1e-9:
        warn(
            f"no path of hops runs along the field, {in_brackets(direction)}, so the steady flux "
            f"is 0: one runs along {in_brackets(ways[-1])}. Choose the field with direction=",
            PhysicsWarning,
        )
    elif not paths and any(part.paths for part in lattice.components()):
        warn("no path of hops crosses the cell, so the steady flux is 0", PhysicsWarning)
