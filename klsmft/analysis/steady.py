"""The steady state of a closed system."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from klsmft.analysis.caveats import warn_of_caveats
from klsmft.analysis.problems.attempts import goes_by_time, steady_fields
from klsmft.analysis.problems.inputs import Inputs, require_room
from klsmft.analysis.problems.start import Initial, with_start
from klsmft.analysis.state import ClusterState
from klsmft.analysis.unstable import warn_if_wide_ring_is_unstable
from klsmft.closures.custom import ClosureFunction
from klsmft.errors import InputError, whole_number
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.chain import by_site, is_uneven
from klsmft.models.filling import by_density, densities_of, gives_start
from klsmft.models.model import Model
from klsmft.models.values import array_module, require_untraced
from klsmft.solvers.failure import OnFailure, check_on_failure, shown
from klsmft.theory.dense.form import Form
from klsmft.theory.time.trajectory import check_evolvable


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class SteadyState(ClusterState):
    """The steady state of a cluster theory: see `solve`."""

    _model: Model
    _inputs: Inputs
    _on_failure: OnFailure = field(metadata={"static": True})

    @property
    def collective_velocity(self) -> Array:
        """dF/dc, the speed of a density wave, in sites per unit of time."""
        if not self._has_one_density:
            raise InputError(
                "the collective velocity is defined for one conserved species at a given density; "
                "flux_gradient gives the derivative in each density"
            )
        slopes = steady_fields(self._theory, self._inputs, self._on_failure, slopes=True)
        return jax.device_put(by_density(self._model, slopes["by_species"]))

    def ring_flux(self, size: int) -> Array:
        """The flux of a ring of L sites, to first order in 1/L: F - χ F''(c) / 2L.

        A ring's density cannot fluctuate, as that of L sites of the infinite line does with the
        variance χ / L. It holds where L is far beyond the correlation length.
        """
        size, inputs = whole_number("size", size, 2), self._inputs
        if self._model.dim != 1 or not self._has_one_density:
            raise InputError("a ring's flux needs one conserved species in 1D, at a given density")
        require_untraced("ring_flux", inputs)
        density, variance = np.asarray(self.density), np.asarray(self.compressibility)
        # The flux bends over a range of densities that is no narrower than the variance.
        step = np.nan_to_num(1e-3 * np.minimum(variance, density * (1 - density)))
        filling_up = np.append(-1, np.full(self._model.species, 1 / self._model.species))
        above, below = (
            replace(self, _inputs=inputs._replace(filling=inputs.filling + shift))
            for shift in np.multiply.outer([1, -1], step[..., None] * filling_up)
        )
        bend = above.collective_velocity - below.collective_velocity
        return self.flux - variance * bend / np.where(step > 0, 2 * step, 1) / (2 * size)

    @property
    def _has_one_density(self) -> bool:
        conserved = bool(self._model.conserved) and densities_of(self._model) == 1
        return conserved and self._inputs.log_table is None

    def __repr__(self) -> str:
        found = f"flux={shown(self.flux)}"
        if not self._model.conserved:
            found += f", density={shown(self.density)}"
        return f"SteadyState({self._model!r}, n={self._theory.cluster.spec}, {found})"


def solve(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    size: int | None = None,
    initial: Initial | None = None,
    closure: ClosureFunction | None = None,
    on_failure: OnFailure = "raise",
    check_stability: bool = True,
) -> Any:
    """The steady state of the n-cluster theory: a `SteadyState` of the infinite lattice, or with
    ends, a `PerSite`, a width or a size, the `Profile` of a chain.

    Correlations that reach beyond the cluster are neglected. Parameters and density may be arrays,
    and broadcast. Works under ``jit``, ``vmap``, ``grad`` and, but for a chain, ``hessian``.

    Args:
        model: with a value for every parameter.
        n: the number of sites; in 2D 1, 2 or a rectangle ``(along, across)``.
        density: one for each species. If the rules conserve nothing, it is only the start.
        size: the number of sites of a chain; a `PerSite` implies it.
        initial: instead of a density, the start to follow the equations from, as in `evolve`.
        closure: in 1D, a function of your own in place of the Markov product: see `close`.
        on_failure: ``"raise"`` a `ConvergenceError`, or ``"mark"`` the point with NaN and
            ``converged = False``.
        check_stability: whether to warn if a wave would grow on the uniform state.

    >>> from klsmft import KLS
    >>> print(f"{solve(KLS(J=-1, E=3, T=0.5), 2, density=0.5).flux:.9f}")
    0.163494949
    """
    check_on_failure(on_failure)
    if size is not None or by_site(model):
        from klsmft.analysis.problems.chain import chain_problem  # SciPy is slow to import
        from klsmft.analysis.profile import profile_of

        profile = profile_of(chain_problem(model, n, size, density, initial, closure), on_failure)
        if check_stability and profile.size == 1 and not is_uneven(model):
            warn_if_wide_ring_is_unstable(model, profile)
        return profile
    theory, inputs = check_solvable(model, n, density, closure, initial)
    state = steady_state(theory, model, inputs, on_failure)
    found = {name: getattr(state, name) for name in ("_log_table", "_zero", "converged")}
    start_given = gives_start(model, density, initial)
    warn_of_caveats(model, theory, inputs, start_given, check_stability, found)
    return state


def tables_of(state: Any) -> tuple[np.ndarray, np.ndarray]:
    """From what `solve` gives: ``[..., site, entry]``, and ``[...]`` the size that stands for 0."""
    if isinstance(state, SteadyState):
        return np.exp(np.asarray(state._log_table))[..., None, :], np.asarray(state._zero)
    return np.asarray(state._tables), np.zeros(state.converged.shape)


def log_table_of(state: Any) -> tuple[Any, Any, bool]:
    """From a uniform state: its log table, and the size below which a probability stands for 0.

    Last comes whether the ratios of such probabilities still mean anything. At a root that was
    found in logarithms they are those of the limit.
    """
    xp = array_module(state)
    if isinstance(state, SteadyState):
        return xp.asarray(state._log_table), xp.asarray(state._zero), not state._followed
    round_off = 1e-14 * xp.asarray(state.density) + 1e-25
    return xp.log(xp.asarray(state._tables)[..., 0, :] + 1e-300), round_off, False


def check_solvable(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    closure: ClosureFunction | None = None,
    initial: Initial | None = None,
) -> tuple[Form, Inputs]:
    """Make every check of `solve` on its input and size, without solving."""
    theory, inputs = with_start(model, n, density, initial, closure)
    if goes_by_time(theory, inputs):
        check_evolvable(theory)
    require_room(theory, inputs.allowed.size)
    return theory, inputs


def steady_state(theory: Form, model: Model, inputs: Inputs, on_failure: OnFailure) -> SteadyState:
    """`solve`, once the arguments have been checked."""
    return SteadyState(
        **jax.device_put(steady_fields(theory, inputs, on_failure)),
        _theory=theory,
        _followed=goes_by_time(theory, inputs),
        _model=model,
        _inputs=inputs,
        _on_failure=on_failure,
    )
