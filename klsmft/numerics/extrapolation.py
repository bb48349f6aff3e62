"""The flux of the infinite cluster, from a sequence of finite ones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from klsmft.errors import InputError, whole_number
from klsmft.estimate import Estimate
from klsmft.models.chain import require_uniform
from klsmft.models.model import Model, dynamics_of
from klsmft.models.values import is_traced
from klsmft.numerics.steady import check_solvable, solve

_FORMS = ((2, 3), (2,))
"""The powers of 1/n in each fit. The first gives the value."""

_SHARE_OF_TAIL = 0.25


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """The limit, and the sequence that it came from."""

    flux: Estimate
    sizes: tuple[int, ...]
    fluxes: np.ndarray
    """``[..., size]``."""


def extrapolate(
    model: Model,
    density: Any = None,
    *,
    up_to: int = 14,
    progress: Callable[[float], object] | None = None,
) -> Extrapolation:
    """The flux as n → ∞, in one dimension, from every second cluster size up to ``up_to``.

    Odd and even clusters converge along different curves, each roughly as 1/n². The value is the
    limit of F + A/n² + B/n³ through the three largest. The error is the furthest that this moves on
    dropping the last term, the largest cluster or both, plus a quarter of the distance from the
    largest cluster, in case those agree by chance. It is meant as a bound, not a standard
    deviation; but it cannot know of structure on scales well beyond ``up_to`` sites.
    """
    if dynamics_of(model).dim != 1:
        raise InputError("extrapolate needs a one-dimensional model")
    require_uniform(model, "extrapolate")
    if any(map(is_traced, jax.tree.leaves((model, density)))):
        raise InputError("extrapolate does not run under jit, grad or vmap")
    up_to = whole_number("up_to", up_to, 8)
    check_solvable(model, up_to, density)
    sizes = tuple(range(2 + up_to % 2, up_to + 1, 2))
    done = np.cumsum([2.0**n + 2.0**14 * (n > 6) for n in sizes])  # compiling has a fixed cost
    fluxes = []
    for n, fraction in zip(sizes, done / done[-1], strict=True):
        fluxes.append(np.asarray(solve(model, n, density).flux))
        if progress is not None:
            progress(float(fraction))
    table = np.stack(fluxes, axis=-1)
    return Extrapolation(limit_of(sizes, table), sizes, table)


def limit_of(sizes: tuple[int, ...], values: np.ndarray) -> Estimate:
    """The limit of ``values[..., size]``, from the last four sizes.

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
    return Estimate(value, error) if np.ndim(value) else Estimate(float(value), float(error))
