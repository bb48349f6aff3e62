"""The arguments of `fit`, checked and turned into a least-squares problem."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from klsmft.errors import InputError, unknown_name
from klsmft.lattices.cluster import ClusterSpec
from klsmft.models.chain import is_uneven
from klsmft.models.filling import densities_of
from klsmft.models.mixing import mixes
from klsmft.models.model import Model, cluster_of, dynamics_of, require_constant
from klsmft.models.rates.expressions import spelled_as
from klsmft.models.values import as_values, shape_of_points
from klsmft.studies.fit.problem import SCALES, FitProblem, Points

Bounds = Mapping[str, tuple[float, float]]


def free_names(model: Model, free: str | Iterable[str] | None) -> tuple[str, ...]:
    """The names that `fit` is to fit: by default, the parameters that have no value."""
    if is_uneven(model):
        raise InputError(
            "fit (unlike fit_profile) is not available with ends or a PerSite, lanes or a network"
        )
    if clash := set(SCALES) & set(model.parameters):
        raise InputError(f"fit uses the name {min(clash)} itself: rename the model's parameter")
    return names_to_fit(model, free, SCALES)


def names_to_fit(
    model: Model, free: str | Iterable[str] | None, others: tuple[str, ...] = ()
) -> tuple[str, ...]:
    """The names in ``free``, checked. Each is a parameter of the model, or one of ``others``."""
    require_constant(model)
    known = (*model.parameters, *others)
    symbols = [name for name, value in model.parameters.items() if value is None]
    names = symbols if free is None else free.split(",") if isinstance(free, str) else free
    chosen = tuple(dict.fromkeys(spelled_as(str(name).strip(), known) for name in names))
    for name in chosen:
        if name not in known:
            raise unknown_name("parameter", name, known)
        if shape_of_points(model.parameters.get(name, 0)):
            raise InputError(f"{name} has a value for each row, so it cannot be fitted")
    if not chosen:
        raise InputError(
            f"nothing is free: name what to fit (free=, or --free), out of {', '.join(known)}"
        )
    if missing := [name for name in symbols if name not in chosen]:
        raise InputError(f"{', '.join(missing)} must have a value or be among the free parameters")
    return chosen


def measurements(model: Model, density: Any, flux: Any, error: Any, weight: Any) -> Points:
    """The rows of data, each with its conditions and its weight."""
    flux = _unmasked("flux", flux)
    if flux.ndim != 1 or not flux.any():
        raise InputError("flux must be a list of measurements, not all of them zero")

    def column(name: str, given: Any, allowed: str, low: float = -math.inf) -> np.ndarray:
        values = _unmasked(name, given)
        if values.shape not in ((), flux.shape):
            raise InputError(f"{name} has shape {values.shape}, but there are {len(flux)} fluxes")
        values = np.broadcast_to(values, flux.shape)
        if allowed and (bad := np.flatnonzero(~np.isfinite(values) | (values < low))).size:
            raise InputError(
                f"{name} must be {allowed}, got {values[bad[0]]:g} in row {bad[0] + 1}"
            )
        return values

    if error is not None and weight is not None:
        raise InputError("give errors or weights, not both: a weight is 1 / error²")
    if error is not None:
        weight = column("error", error, "positive and finite", 1e-150) ** -2
    weight = column("weight", 1 if weight is None else weight, "positive and finite", 1e-300)
    conditions = [
        column("density", c, "finite and at least 0", 0) for c in _densities(model, density)
    ]
    conditions += [column(name, model.parameters[name], "") for name in _varying(model)]
    stacked = np.reshape(conditions, (len(conditions), len(flux))).T
    return Points(stacked, column("flux", flux, "finite"), weight)


def _unmasked(name: str, given: Any) -> np.ndarray:
    """A plain array. Masked entries are refused, since the values under them would be fitted."""
    if np.ma.is_masked(given):
        row = np.flatnonzero(np.ma.getmaskarray(given))[0] + 1
        raise InputError(f"{name} is masked in row {row}: leave such rows out of all the arrays")
    return np.asarray(as_values(name, given))


def least_squares_problem(
    model: Model,
    n: ClusterSpec,
    data: Points,
    free: tuple[str, ...],
    scales: Mapping[str, float | None],
    bounds: Bounds,
) -> tuple[FitProblem, np.ndarray]:
    """The problem, and the user's guess for each free parameter (NaN where there is none)."""
    distinct = len(np.unique(data.conditions, axis=0))
    if distinct < len(free) or len(data.flux) <= len(free):
        raise InputError(
            f"{len(data.flux)} rows at {distinct} different points are too few to fit "
            f"{', '.join(free)} with errors"
        )
    species = densities_of(model) if model.conserved else 0
    densest = data.conditions[:, :species].sum(-1).max()
    least_scale = densest * model.width  # at which the densest row is a full lattice
    given = {name: value for name, value in model.parameters.items() if not np.ndim(value)}
    given |= {name: _scale(name, value, free) for name, value in scales.items()}
    if given["density_scale"] is not None and least_scale > given["density_scale"] * (1 + 1e-12):
        raise InputError(
            f"the density reaches {densest:g}, but that of a full lattice is "
            f"{given['density_scale'] / model.width:g}: for data in physical units, give or free "
            "density_scale and flux_scale"
        )
    if "density_scale" in free and densest == 0:
        raise InputError("density_scale cannot be fitted without densities")
    ranges = {"density_scale": (least_scale, math.inf), "flux_scale": (0, math.inf)}
    low, high = limits_of(free, {**model._ranges, **ranges}, bounds)
    fixed = {name: value for name, value in given.items() if name not in free}
    guess = np.array([given[name] for name in free], float)
    guess[np.isinf(guess)] = math.nan

    # A parameter that has no guess is taken to be of the size of the others: they share a unit.
    known = np.abs([v for name, v in given.items() if name not in SCALES and v is not None])
    known = known[(known > 0) & (known < math.inf)]
    typical = {"density_scale": least_scale, "flux_scale": 4 * np.abs(data.flux).max()}
    magnitude = np.array(
        [typical.get(name, np.median(known) if known.size else 1.0) for name in free]
    )
    magnitude = np.where(np.abs(guess) > 0, np.abs(guess), magnitude)

    n, varying = cluster_of(model, n).spec, _varying(model)
    iterate = model.update == "parallel" and not mixes(dynamics_of(model))
    return FitProblem(model, n, species, varying, fixed, free, low, high, magnitude, iterate), guess


def _densities(model: Model, density: Any) -> list[Any]:
    """A column of densities for each conserved species; none if nothing is conserved."""
    if not model.conserved:
        if density is not None:
            raise InputError(f"{model.name} does not conserve particles: leave the density out")
        return []
    if density is None:
        raise InputError(f"{model.name} conserves particles, so it needs a density")
    if densities_of(model) == 1:
        return [density]
    if not isinstance(density, tuple) or len(density) != model.species:
        raise InputError(f"{model.name} has {model.species} species: give a tuple of densities")
    return list(density)


def _varying(model: Model) -> tuple[str, ...]:
    """The parameters that have a value for each row."""
    return tuple(name for name, value in model.parameters.items() if np.ndim(value))


def _scale(name: str, value: float | None, free: tuple[str, ...]) -> float | None:
    """The value of a scale. If none is given it is 1, or None (no guess) for a free one."""
    if value is None:
        return None if name in free else 1.0
    number = as_values(name, value)
    if np.ndim(number) or not 0 < number < math.inf:
        raise InputError(f"{name} must be one positive number, got {value!r:.60}")
    return float(number)


def limits_of(free: tuple[str, ...], ranges: Bounds, bounds: Bounds) -> np.ndarray:
    """``[low or high, free]``: the model's ranges, narrowed by the user's bounds."""
    limits = np.array([ranges.get(name, (-math.inf, math.inf)) for name in free], float)
    limits[np.abs(limits) > 1e300] *= math.inf
    for name, given in bounds.items():
        if name not in free:
            raise unknown_name("free parameter", name, free)
        pair, limit = as_values(f"the bounds of {name}", given), limits[free.index(name)]
        if np.shape(pair) != (2,) or not max(pair[0], limit[0]) < min(pair[1], limit[1]):
            raise InputError(
                f"the bounds of {name} must be a lower and a higher number that leave room within "
                f"[{limit[0]:g}, {limit[1]:g}], got {given!r:.60}"
            )
        limit[:] = max(pair[0], limit[0]), min(pair[1], limit[1])
    return limits.T
