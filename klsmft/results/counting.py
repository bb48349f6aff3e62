"""The moves that a current Q(t) counts: Q is the time integral of a flux or of a frequency."""

from typing import Any

import numpy as np

from klsmft.errors import InputError
from klsmft.lattices.lattice import Lattice
from klsmft.models.chain import displacements
from klsmft.models.dynamics import Dynamics
from klsmft.models.labels import frequency_weights, rules_called


def counted_by(dynamics: Dynamics, lattice: Lattice, of: Any) -> np.ndarray:
    """``[class of site, rule]``: the weight of each frequency in the mean of Q / t.

    On a chain with ends or a `PerSite`, the weight is what one move adds to Q. On a uniform
    lattice, one move adds its weight divided by the number of cells.
    """
    if not isinstance(of, str) or of == "density":
        raise InputError(f"of is 'flux', or a rule by its name or its text, got {of!r:.60}")
    if of == "flux":
        return np.asarray(displacements(dynamics, lattice).sum(-1))
    return frequency_weights(dynamics, lattice, rules_called(dynamics, of, also=("flux",)))
