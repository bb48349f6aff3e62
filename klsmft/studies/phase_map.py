"""Where the gas is uniform, ordered or separated, over a grid of parameters."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from klsmft.analysis.problems.dense.problem import dense_problem
from klsmft.analysis.problems.ordered.caveats import rivals
from klsmft.analysis.problems.ordered.problem import OrderedProblem
from klsmft.analysis.problems.ordered.search import first_waves
from klsmft.analysis.problems.ordered.uniform import uniform_state
from klsmft.analysis.problems.pose import pose
from klsmft.analysis.state import state_of
from klsmft.analysis.waves.alarm import can_order, is_long
from klsmft.errors import InputError, PhysicsWarning, TooLargeError, warn
from klsmft.lattices.cell import in_pi
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.model import Model, cluster_of, dynamics_of
from klsmft.models.periodic import require_periodic
from klsmft.progress import counted, shows_progress
from klsmft.studies.export import provenance
from klsmft.studies.sweep.grid import Grid, make_grid
from klsmft.studies.sweep.results import FAILED, OVERFULL

UNIFORM, BOTH, DOMAINS = "uniform", "uniform or ordered", "ordered in domains"
SEPARATED, NO_CELL = "separated", "no small cell"

MAX_POINTS = 100_000
_AT_ONCE = 256


@shows_progress("finding the phases")
def phase_map(
    model: Model,
    n: ClusterSpec,
    density: Any = None,
    *,
    parameters: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Find where the gas is uniform, ordered or separated, over a grid of values.

    Each point is solved as by ``solve(..., period="auto")``, and is labelled by the waves that grow
    on its state. As in `sweep`, each list of values becomes an axis. The phases are

    - ``uniform``, where no wave grows;
    - ``ordered, k = ...``, with the wave that leads to the order, in radians from cell to cell;
    - ``ordered in domains``, where a further wave grows on the ordered state, and fits no cell;
    - ``uniform or ordered``, where both are stable. The numbers are those of the uniform state;
    - ``separated``, where long waves grow. The numbers are NaN;
    - ``no small cell``, where a shorter wave grows that fits no small cell. The numbers are NaN;
    - ``overfull``, where the densities of several species sum to more than 1;
    - ``failed``, where the equations could not be solved.

    Args:
        model: a model on an infinite lattice, with random-sequential update and a width of 1.
        n: one cluster, as for `solve`.
        density, parameters: as for `sweep`.

    Returns:
        An ``xarray.Dataset`` with ``phase``, ``order_parameter`` and ``flux``, each with the axes
        ``[parameters..., density]``. `plot_phase_map` draws it.

    Raises:
        InputError: if the model cannot order, as for one species that hops on a chain.
        TooLargeError: if the grid has more than 100,000 points.

    Warns:
        PhysicsWarning: if some points could not be solved.

    Example:
        >>> from klsmft import KLS
        >>> found = phase_map(KLS(E=0, dim=2), 2, 0.5, parameters={"J": [-1, 1], "T": [2, 6]})
        >>> found.phase.values.tolist()
        [['ordered, k = (π, π)', 'uniform'], ['separated', 'uniform']]
    """
    cluster = cluster_of(model, n)
    require_periodic(model)
    grid = make_grid(model, density, parameters)
    if grid.size > MAX_POINTS:
        raise TooLargeError(f"the map has {grid.size:,} points, and the limit is {MAX_POINTS:,}")
    if not can_order(dynamics_of(model)):
        raise InputError("on a chain, one species that hops is always uniform: it has no phases")
    found = {name: np.full(grid.size, np.nan) for name in ("order_parameter", "flux")}
    found["phase"] = np.full(grid.size, OVERFULL, object)
    possible = grid.possible()
    for part in counted(
        "point by point", np.array_split(possible, math.ceil(len(possible) / _AT_ONCE))
    ):
        for points, wave in _by_wave(grid, n, part):
            for name, values in _phases(grid, n, points, wave).items():
                found[name][points] = values
    if failed := (found["phase"] == FAILED).sum():
        warn(f"{failed} of the {grid.size} points could not be solved", PhysicsWarning)
    found["phase"] = found["phase"].astype(str)
    axes = grid.axes
    variables = {name: (list(axes), x.reshape(tuple(axes.values()))) for name, x in found.items()}
    return xr.Dataset(variables, grid.coordinates, provenance(grid.model, n=str(cluster)))


def _by_wave(grid: Grid, n: ClusterSpec, points: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    """Group the points by the wave that orders their uniform state; "" if there is none.

    Each group is solved by itself, and so needs only the cell of its own wave.
    """
    model, density = grid.at(points)
    waves = first_waves(uniform_state(dense_problem(model, n, density, None, None, False)))
    names = np.array([in_pi(own.k[: model.dim]) if own.grows and own.fits else "" for own in waves])
    for name in np.unique(names):
        yield points[np.broadcast_to(names == name, points.shape)], str(name)


def _phases(grid: Grid, n: ClusterSpec, points: np.ndarray, wave: str) -> dict[str, Any]:
    """The results at points that share a wave. Each label below overrules those before it."""
    model, density = grid.at(points)
    problem = pose(model, n, density, period="auto")
    assert isinstance(problem, OrderedProblem) and problem.search is not None
    refused, on_uniform, on_order = problem.search
    state = state_of(solution := problem.steady("mark"))
    phase = np.full(solution.converged.shape, f"ordered, k = {wave}" if wave else UNIFORM, object)
    phase[~np.isnan(on_order[..., 0])] = DOMAINS
    for _, both, _ in rivals(problem, solution):
        phase[both] = BOTH
    phase[~solution.converged] = FAILED
    phase[refused] = NO_CELL
    phase[refused & is_long(on_uniform)] = SEPARATED
    return {"phase": phase, "order_parameter": state.order_parameter, "flux": state.flux}
