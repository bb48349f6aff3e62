"""Wave vectors as a user gives them, in radians per length, and as phases from cell to cell."""

from typing import Any

import numpy as np

from klsmft.errors import InputError
from klsmft.models.crystal.field import unit_vector
from klsmft.models.dynamics import Dynamics


def along_and_across(dynamics: Dynamics, direction: Any = None) -> np.ndarray:
    """``[along / across, axis]``: the phases of two waves of wavenumber 1.

    The first runs along ``direction``, by default the field's. The second is at right angles to
    it: in the plane of a 2D lattice, and in 3D as near to the y axis, or else to x, as it can be.
    """
    lattice = dynamics.lattice
    if not lattice.crystal:
        if direction is not None:
            raise InputError("direction needs a model with lattice=: give k, and in 2D k_across")
        return np.eye(2)
    return _frame(dynamics, direction) @ _vectors(dynamics).T


def cartesian(dynamics: Dynamics, phases: np.ndarray) -> np.ndarray:
    """``[..., axis]``: the Cartesian wave vectors that have these phases from cell to cell."""
    return np.asarray(phases @ np.linalg.pinv(_vectors(dynamics)).T)


def split_by_field(dynamics: Dynamics, phases: np.ndarray) -> tuple[float, float]:
    """One wave's wavenumber along the field, and that across it: in 3D without a sign."""
    if not dynamics.lattice.crystal:
        return phases[0], phases[1]
    k, (along, across) = cartesian(dynamics, phases), _frame(dynamics, None)
    rest = k @ across if dynamics.dim < 3 else np.linalg.norm(k - (k @ along) * along)
    return float(k @ along), float(rest)


def _frame(dynamics: Dynamics, direction: Any) -> np.ndarray:
    """The two Cartesian unit vectors of `along_and_across`."""
    lattice = dynamics.lattice
    along = np.array(dynamics.direction if direction is None else unit_vector(direction, lattice))
    in_lattice = np.linalg.pinv(lattice.vectors) @ lattice.vectors
    for axis in np.eye(len(along))[[1, 0, 2][: len(along)] if len(along) > 1 else []]:
        across = in_lattice @ axis
        across -= (across @ along) * along
        if (length := np.linalg.norm(across)) > 1e-6:
            return np.array([along, across / length])
    return np.array([along, 0 * along])


def _vectors(dynamics: Dynamics) -> np.ndarray:
    lattice = dynamics.lattice
    return np.pad(lattice.vectors, [(0, lattice.axes - lattice.dim), (0, 0)])
