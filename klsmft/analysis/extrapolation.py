"""The flux of the infinite cluster, from a sequence of finite ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from klsmft.analysis.problems.pose import pose
from klsmft.analysis.solving import solve
from klsmft.errors import InputError, whole_number
from klsmft.estimate import Estimate, float_if_single
from klsmft.models.chain import is_uneven
from klsmft.models.model import Model
from klsmft.models.values import require_untraced
from klsmft.progress import shows_progress

_FORMS = ((2, 3), (2,))
"""The powers of 1/n in each fit. The first gives the value."""

_SHARE_OF_TAIL = 0.25
"""The error includes this share of the distance from the largest cluster to the limit."""

_UP_TO = 14
_RECTANGLES = ((2, 2), (2, 3), (3, 2), (3, 3))


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """What `extrapolate` returns: the limit, and the sequence that it came from.

    Attributes:
        flux: the flux of the infinite cluster, as an `Estimate`.
        sizes: the clusters that were solved; numbers, or in 2D ``(along, across)``.
        fluxes: the flux of each of those, as ``[..., cluster]``.
    """

    flux: Estimate
    sizes: tuple[Any, ...]
    fluxes: np.ndarray


@shows_progress("extrapolating")
def extrapolate(
    model: Model,
    density: Any = None,
    *,
    up_to: int = _UP_TO,
    size: int | None = None,
    check_stability: bool = True,
    progress: Callable[[float], object] | None = None,
) -> Extrapolation:
    """The flux as n → ∞, from a sequence of clusters.

    In 1D every second cluster is solved, and F + A/n² + B/n³ is laid through the three largest. In
    2D the rectangles up to 3 × 3 are solved, and a share of the last step in each direction is
    added. The error is meant as a bound, not a standard deviation; but it cannot know of structure
    on scales well beyond the largest cluster.

    Args:
        model, density, check_stability: as for `solve`, on a uniform chain or with ``dim=2``.
        up_to: in 1D, the largest cluster, at least 8. For wide particles the clusters grow by one
            width at a time, and go up to five widths at least.
        size: extrapolate the `SteadyState.ring_flux` of a ring of so many sites instead, to compare
            with a simulation. The error then includes an estimate of the order 1 / size².
        progress: a function that is called after each cluster, with the share of the work that is
            done.

    Returns:
        An `Extrapolation`, whose ``flux`` is the limit with its error.

    Raises:
        InputError: for a chain with ends or a `PerSite`, lanes, a network or a crystal.

    Example:
        >>> from klsmft import TASEP
        >>> limit = extrapolate(TASEP(q=1, width=2), density=0.25, up_to=10)
        >>> print(limit.sizes, f"{limit.flux.value:.4f}")
        (2, 4, 6, 8, 10) 0.1667
    """
    if is_uneven(model):
        raise InputError(
            "extrapolate is not available with ends or a PerSite, lanes or roads, where the flux "
            "converges in no known way: see closure_error"
        )
    if model.lattice:
        raise InputError(
            "a crystal has only single sites, pairs and loops, which are too few to extrapolate "
            "from: see closure_error"
        )
    sizes = _clusters(model, up_to)
    require_untraced("extrapolate", model, density)
    pose(model, sizes[-1], density)  # refuses too large a cluster before any work is done
    sites = np.reshape(sizes, (len(sizes), -1)).prod(-1) * model.dim
    done = np.cumsum(2.0**sites + 2.0**14 * (sites > 6))  # compiling has a fixed cost
    fluxes = []
    for n, fraction in zip(sizes, done / done[-1], strict=True):
        state = solve(model, n, density, check_stability=check_stability and n == sizes[-1])
        fluxes.append(np.asarray(state.flux if size is None else state.ring_flux(size)))
        if progress is not None:
            progress(float(fraction))
    table = np.stack(fluxes, axis=-1)
    limit = limit_of(sizes, table) if model.dim == 1 else limit_in_plane(table)
    if size is not None:
        second_order = _second_order(np.asarray(state.flux), fluxes[-1], size)
        limit = _estimate(limit.value, limit.error + second_order)
    return Extrapolation(limit, sizes, table)


def _clusters(model: Model, up_to: int) -> tuple[Any, ...]:
    if model.dim == 1:
        up_to, width = whole_number("up_to", up_to, 8), model.width
        if width > 1:
            return tuple(range(width, max(up_to, 5 * width) + 1, width))
        return tuple(range(2 + up_to % 2, up_to + 1, 2))
    if up_to != _UP_TO:
        raise InputError("in 2D the clusters go up to 3 × 3: leave out up_to")
    return _RECTANGLES


def _second_order(line: np.ndarray, ring: np.ndarray, size: int) -> np.ndarray:
    """An estimate of the order 1/L² in a ring's flux: 4 F s².

    Here s is the relative size of the first order, or 1/L if that is larger.
    """
    share = np.maximum(abs(ring - line) / np.maximum(abs(line), 1e-12), 1 / size)
    return 4 * share * np.maximum(abs(ring - line), abs(line) / size)


def limit_in_plane(values: np.ndarray) -> Estimate:
    """The limit of ``values[..., rectangle]``, from 2 × 2 to 3 × 3.

    Along the field the flux converges as a power, and half of the last step is still to come;
    across it, a quarter. These shares were found on the KLS model. The error is both whole steps.
    """
    smallest, shorter, narrower, largest = np.moveaxis(values, -1, 0)
    along, across = largest - shorter, largest - narrower
    error = np.maximum(abs(along) + abs(across), abs(largest - smallest))
    return _estimate(largest + along / 2 + across / 4, error + 1e-10 * abs(largest))


def limit_of(sizes: tuple[int, ...], values: np.ndarray) -> Estimate:
    """The limit of ``values[..., size]``, from the last four sizes.

    Odd and even clusters converge along different curves, each roughly as 1/n². The value is the
    limit of F + A/n² + B/n³ through the three largest. The error is the furthest that this moves on
    dropping the last term, the largest cluster or both, plus a quarter of the distance from the
    largest cluster, in case those agree by chance.

    >>> limit_of((8, 10, 12, 14), 1 + 1 / np.array([8, 10, 12, 14]) ** 2)
    1.0000(13)
    """
    limits = []
    for end in (len(sizes), len(sizes) - 1):
        for powers in _FORMS:
            used = slice(end - len(powers) - 1, end)
            terms = np.array(sizes[used], float)[:, None] ** -np.array([0, *powers])
            limits.append(values[..., used] @ np.linalg.inv(terms)[0])
    value = limits[0]
    spread = abs(np.array(limits) - value).max(axis=0)
    error = spread + _SHARE_OF_TAIL * abs(value - values[..., -1]) + 1e-10 * abs(value)
    return _estimate(value, error)


def _estimate(value: Any, error: Any) -> Estimate:
    return Estimate(float_if_single(value), float_if_single(error))
