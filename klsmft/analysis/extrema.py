"""The densities at which the flux has its maxima and minima."""

import functools
import itertools
from typing import Literal, NamedTuple

import numpy as np

from klsmft.analysis.problems.pose import pose, warn_of_caveats
from klsmft.analysis.problems.problem import Slopes
from klsmft.analysis.state import state_of
from klsmft.closures.choice import for_comparison
from klsmft.closures.custom import ClosureFunction
from klsmft.errors import InputError
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.chain import is_uneven
from klsmft.models.filling import by_density, densities_of
from klsmft.models.model import Model, cluster_of, dynamics_of, values_of
from klsmft.progress import shows_progress

_GRID = 128


class _Fields(NamedTuple):
    """The fields of an `Extremum`. A named tuple itself could not hold its `closure_error`."""

    density: float
    flux: float
    kind: Literal["maximum", "minimum"]


class Extremum(_Fields):
    """A maximum or a minimum of the flux. `flux_extrema` returns a list of these named tuples.

    Attributes:
        density: the density at which dF/dc changes sign.
        flux: the flux there.
        kind: ``"maximum"`` or ``"minimum"``.
    """

    _equations: tuple[Model, ClusterSpec]

    @functools.cached_property
    def closure_error(self) -> tuple[ClusterSpec, float, float]:
        """Another cluster, and how far the density and the flux move there.

        Both changes are NaN if that cluster has no extremum of this kind.
        """
        model, n = self._equations
        n = for_comparison(dynamics_of(model), cluster_of(model, n)).spec
        alike = (e for e in flux_extrema(model, n, check_stability=False) if e.kind == self.kind)
        changes = ((abs(e.density - self.density), abs(e.flux - self.flux)) for e in alike)
        return n, *min(changes, default=(np.nan, np.nan))


@shows_progress("searching")
def flux_extrema(
    model: Model,
    n: ClusterSpec,
    *,
    closure: ClosureFunction | None = None,
    check_stability: bool = True,
) -> list[Extremum]:
    """The maxima and minima of the fundamental diagram F(c), inside 0 < c < 1.

    They are where dF/dc changes sign, so a cusp counts and a flat stretch does not. The search
    starts from 128 densities, so two extrema closer together than about 0.01 can be missed.

    Args:
        model: a uniform one with one conserved density, and one value for each parameter.
        n, closure, check_stability: as for `solve`.

    Returns:
        A list of `Extremum`, in order of density. It is empty if the flux is 0 throughout.

    Example:
        >>> from klsmft import TASEP
        >>> (peak,) = flux_extrema(TASEP(q=1), 1)
        >>> print(f"{peak.kind} {peak.density:.6f} {peak.flux:.6f}")
        maximum 0.500000 0.250000
    """
    from scipy.optimize import bisect  # SciPy is slow to import

    if is_uneven(model):
        raise InputError(
            "flux_extrema needs a uniform model, without ends or a PerSite, lanes or roads"
        )
    if any(np.ndim(value) for value in values_of(model).values()):
        raise InputError("flux_extrema takes one value for each parameter, not arrays")
    if not model.conserved or densities_of(model) > 1:
        raise InputError("flux_extrema needs a model with one conserved species")
    # Closer together towards the ends, and not on c = 1/2, where there may be a cusp.
    grid = np.sin(np.pi / 2 * (np.arange(_GRID) + 0.5) / _GRID) ** 2
    grid /= model.width
    on_grid = pose(model, n, grid, closure=closure).flux_slopes("raise")
    warn_of_caveats(on_grid.solution, check_stability)

    @functools.cache
    def at(c: float) -> Slopes:
        return pose(model, n, c, closure=closure).flux_slopes("raise")

    signs = [(c, sign) for c, sign in zip(grid, _sign(on_grid), strict=True) if sign]
    extrema = []
    for (low, before), (high, after) in itertools.pairwise(signs):
        if before != after:
            density = bisect(lambda c: _sign(at(c)), low, high, xtol=5e-12)
            flux = float(at(density).value)
            extrema.append(Extremum(density, flux, "maximum" if before > 0 else "minimum"))
            extrema[-1]._equations = model, n
    return extrema


def _sign(slopes: Slopes) -> np.ndarray:
    """The sign of dF/dc, or 0 where that is within the round-off of forward and reverse flux."""
    state = state_of(slopes.solution)
    slope = np.asarray(by_density(slopes.solution.problem.model, slopes.by_species))
    activity = np.asarray(state.forward_flux) + np.asarray(state.reverse_flux)
    return np.sign(slope) * (abs(slope) > 1e-10 * activity)
