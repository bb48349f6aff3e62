"""The phases of a long chain between reservoirs, from the extremal-current principle.

The bulk takes the density, between those of the two reservoirs, at which the flux is largest if
the left one is the denser, and smallest if the right one is (Krug; Popkov and Schütz).
"""

from typing import Any

import numpy as np
import xarray as xr

from klsmft.analysis.extrema import flux_extrema
from klsmft.analysis.solving import solve
from klsmft.errors import InputError
from klsmft.lattices.cluster import ClusterSpec
from klsmft.memory import require_memory
from klsmft.models.model import Model
from klsmft.progress import shows_progress
from klsmft.studies.chains.reservoirs import require_conserving
from klsmft.studies.export import provenance
from klsmft.studies.sweep.grid import axis_of

_TIE, _SAME = 1e-12, 1e-8
"""Two fluxes are equal within `_TIE` of the largest, and two densities within `_SAME`."""


@shows_progress("finding the phases")
def phase_diagram(model: Model, n: ClusterSpec, left: Any = None, right: Any = None) -> xr.Dataset:
    """The phases of a long chain between two reservoirs, by the extremal-current principle.

    With F(c) from the uniform n-cluster theory, the chain's flux is the maximum of F between the
    reservoirs' densities if left > right, and the minimum otherwise. The bulk has the density at
    which that is reached. Boundary layers and the finite length are neglected.

    A phase is set by the reservoir upstream (``low density``) or downstream (``high density``), or
    by the bulk (``maximal current``, ``minimal current``). Several of a kind are numbered in the
    order of their density.

    Args:
        model: a uniform chain that conserves one kind of particle, with one value for each
            parameter.
        n: the cluster, as for `solve`.
        left, right: the density of each reservoir, or a list of densities; by default 101 from
            empty to full.

    Returns:
        An `xarray.Dataset` of the ``flux``, the bulk ``density`` and the ``phase``, along ``left``
        and ``right``. Where two phases coexist, the less dense is given, and the other's density is
        ``coexisting_density``, which is NaN elsewhere.

    Raises:
        InputError: if the model is not of that kind, or its flux has no extremum.

    Example:
        >>> from klsmft import TASEP
        >>> print(phase_diagram(TASEP(q=1), 1, left=[0.2, 0.9], right=0.3).phase.values)
        ['low density' 'maximal current']
    """
    require_conserving(model, "phase_diagram")
    every = np.linspace(0, 1 / model.width, 101)
    given = {"left": left, "right": right}
    axes = {name: axis_of(name, every if c is None else c) for name, c in given.items()}
    points = axes["left"].size * axes["right"].size
    require_memory(400.0 * points, "this diagram", "take fewer densities")
    extrema = flux_extrema(model, n)
    if not extrema:
        raise InputError(
            f"{model!r} has no flux that rises and falls with density, and so no phases"
        )

    # The candidates for the bulk are the two reservoirs' densities, and the extrema between them.
    first, last = np.ix_(*map(np.ravel, axes.values()))
    ends = [np.asarray(solve(model, n, c).flux) for c in (first, last)]
    density = np.stack(np.broadcast_arrays(first, last, *(e.density for e in extrema)), axis=-1)
    flux = np.stack(np.broadcast_arrays(*ends, *(e.flux for e in extrema)), axis=-1)
    low, high = (extreme(first, last)[..., None] for extreme in (np.minimum, np.maximum))
    between = (density > low - _SAME) & (density < high + _SAME)
    merit = np.where(between, np.where(first > last, 1, -1)[..., None] * flux, -np.inf)
    tied = merit >= merit.max(-1, keepdims=True) - _TIE * abs(flux).max()
    bulk, other = np.where(tied, density, np.inf).min(-1), np.where(tied, density, 0).max(-1)

    # From empty to full, the phases are a branch of F(c), an extremum, a branch, and so on.
    edges = np.add.outer([extremum.density for extremum in extrema], [-_SAME, _SAME]).ravel()
    found = {
        "flux": np.take_along_axis(flux, merit.argmax(-1)[..., None], -1),
        "density": bulk,
        "phase": _names(len(extrema))[np.searchsorted(edges, bulk)],
        "coexisting_density": np.where(other > bulk + 1e-3, other, np.nan),
    }
    shape, dims = sum((c.shape for c in axes.values()), ()), [k for k, c in axes.items() if c.ndim]
    variables = {name: (dims, values.reshape(shape)) for name, values in found.items()}
    return xr.Dataset(variables, axes, provenance(model, n=n))


def _names(extrema: int) -> np.ndarray:
    """The names of the phases from empty to full, for a flux with this many extrema."""
    cycle = ["low density", "maximal current", "high density", "minimal current"]
    kinds = [cycle[k % 4] for k in range(2 * extrema + 1)]
    return np.array(
        [
            kind + f" {kinds[: k + 1].count(kind)}" * (kinds.count(kind) > 1)
            for k, kind in enumerate(kinds)
        ]
    )
