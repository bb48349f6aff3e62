"""The sensitivities of an exact lattice or a simulation, by finite differences in the rates.

A change of a parameter p multiplies each rate r by 1 + ε d, with d = ∂ ln r / ∂p. The result R is
smooth in ε even where a rate has a kink in p. It is calculated at four values of ε, and

    ∂R/∂ε = [8 (R(h) - R(-h)) - (R(2h) - R(-2h))] / 12h,

where h changes no rate by more than the fraction ``step``. Under parallel update the rates are
probabilities, and one that cannot grow takes a one-sided formula with four values instead.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from klsmft.errors import InputError, PhysicsWarning, warn
from klsmft.estimate import Estimate, float_if_single
from klsmft.lattices.positions import spread
from klsmft.models.chain import distinct_rates
from klsmft.models.labels import by_label, labels_of, with_factors
from klsmft.models.model import Model, dynamics_of
from klsmft.models.text.roads import values_needed
from klsmft.models.values import PerSite
from klsmft.progress import counted
from klsmft.results.sensitivity import Quantity, Sensitivity, check_quantity, rate_slopes, value_of

_OFFSETS = np.array([[-2, -1, 1, 2], [0, -1, -2, -3], [0, 1, 2, 3]])
"""``[stencil, offset]``: ε / h for the central, the backward and the forward difference."""
_ONE_SIDED = np.array([[-11, 18, -9, 2], [-9, 12, -3, 0]]) / 6
_WEIGHTS = np.array([np.array([[1, -8, 8, -1], [0, -6, 6, 0]]) / 12, -_ONE_SIDED, _ONE_SIDED])
"""``[stencil, formula, offset]``. The first formula uses all four values. The second is of lower
order, and serves to estimate the error."""


class Repeatable(NamedTuple):
    """A result, and how to calculate it again at other rates."""

    result: Any
    points: tuple[int, ...]
    again: Callable[[Model, int], Any]
    """Calculates the result for another model, without warnings. Its second argument is the number
    of the offset, from 0 to 3."""
    step: float
    """The relative change of a rate in one step of the differences."""


def by_differences(source: Repeatable, of: Quantity, method: str) -> Sensitivity:
    """The derivatives of a result in each parameter; its rate control is found on first use.

    A simulation leaves out any `PerSite`, since the effect of one site would drown in the noise.
    """
    model = source.result.model
    label = check_quantity(model, of)
    value, dynamics = value_of(of, source.result), dynamics_of(model)
    if np.shape(getattr(value, "value", value)) != source.points:
        raise InputError(f"of must give one number for each point, of shape {source.points}")
    if isinstance(source.result.flux, Estimate) and not isinstance(value, Estimate):
        raise InputError("in a simulation, of must give an Estimate, with its error")
    lattice, rates = dynamics.lattice, distinct_rates(model)
    shape = (*source.points, rates.shape[-2])
    # Rules with the same rate share one factor. On a network, rules on sites and rules on bonds
    # need separate ones.
    kinds = [
        (rate, lattice.graph is not None and len(rule.sites) > 1)
        for rate, rule in zip(dynamics.rate_index, dynamics.rules, strict=True)
    ]
    _, first, groups = np.unique(kinds, True, True, axis=0)
    rates = rates[..., np.take(dynamics.rate_index, first)]
    parameters: dict[str, Any] = {}
    for name, slope in rate_slopes(model, shape).items():
        with np.errstate(all="ignore"):
            direction = np.where(slope[..., first] == 0, 0, slope[..., first] / rates)
        if not isinstance(model.parameters[name], PerSite):
            parameters[name] = direction[None]
        elif not isinstance(value, Estimate):
            each = spread(lattice, np.eye(len(model.parameters[name])))
            parameters[name] = np.stack([direction * one[:, None] for one in each])
    if parameters:
        found = _derivatives(source, of, groups.tolist(), np.concatenate([*parameters.values()]))
        ends = np.cumsum([len(each) for each in parameters.values()])
        for name, end in zip(list(parameters), ends, strict=True):
            per_site, count = isinstance(model.parameters[name], PerSite), len(parameters[name])
            part = (
                np.moveaxis(x[end - count : end], 0, -1) if per_site else x[end - 1] for x in found
            )
            parameters[name] = _like(value, *part)
    control = functools.partial(_rate_control, source, of, value)
    return Sensitivity(value, parameters, of=label, method=method, _rate_control=control)


def _rate_control(source: Repeatable, of: Quantity, value: Any) -> dict[str, Any]:
    """∂ ln R / ∂ ln(rate) for each rule, by its label."""
    dynamics = dynamics_of(source.result.model)
    groups, labels, (size, noise) = by_label(dynamics), labels_of(dynamics), _value_and_error(value)
    shape = (*source.points, 1, len(labels))
    directions = np.stack([np.broadcast_to(one, shape) for one in np.eye(len(labels))])
    slopes, errors = _derivatives(source, of, groups, directions)
    size = np.where(size == 0, np.nan, size)
    degrees, errors = slopes / size, np.hypot(errors, slopes / size * noise) / abs(size)
    return {label: _like(value, *x) for label, *x in zip(labels, degrees, errors, strict=True)}


def _derivatives(
    source: Repeatable, of: Quantity, groups: Sequence[int], directions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """∂R/∂ε and its error, each ``[direction, ...]``.

    ``directions`` holds d as ``[direction, ..., site, group of rules]``. A derivative is NaN if it
    changes a rate that is 0, or if the formula of lower order gives quite another slope.
    """
    model, names = with_factors(source.result.model, groups)
    unit = abs(directions).max((-2, -1))
    usable = np.isfinite(unit) & (unit > 0)
    steps = np.where(usable[..., None, None], directions, 0) * source.step
    steps /= np.where(usable, unit, 1)[..., None, None]

    def as_parameter(name: str, values: np.ndarray) -> Any:
        """Factors ``[..., position]`` as the value of a parameter: a `PerSite` if needed."""
        dynamics = dynamics_of(model)
        if values.shape[-1] == 1:
            return values[..., 0]
        if dynamics.lattice.graph:
            return PerSite(values[..., : values_needed(dynamics, name)])
        return PerSite(values[..., :: dynamics.lattice.across])

    def scaled(changes: np.ndarray) -> Model:
        each = np.moveaxis(1 + changes, -1, 0)
        return model.replace(dict(zip(names, map(as_parameter, names, each), strict=True)))

    def stencil_for(step: np.ndarray) -> int:
        """The first stencil at all of whose offsets the model is valid; -1 if there is none."""
        for number, offsets in enumerate(_OFFSETS):
            with contextlib.suppress(InputError):
                scaled(np.multiply.outer(offsets, step))
                return number
        return -1

    stencils = np.array(list(map(stencil_for, steps)))
    steps[stencils < 0] = 0
    changes = np.einsum("do,d...->od...", _OFFSETS[stencils], steps)

    def measured(number: int) -> Any:
        """R at one offset, as ``[value or error, direction, ...]``.

        A user's function must not see the axis of directions, so it is called for each in turn.
        """
        if not callable(of):
            return _value_and_error(value_of(of, source.again(scaled(changes[number]), number)))
        return np.stack(
            [_value_and_error(of(source.again(scaled(x), number))) for x in changes[number]], 1
        )

    values, errors = np.stack(list(map(measured, counted("at other rates", range(4)))), 1)

    def combined(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        terms = [(weights, values), (weights**2, errors**2)]
        total, variance = (np.einsum("do,od...->d...", *pair) for pair in terms)
        return total / source.step, np.sqrt(variance) / source.step

    best, rough = _WEIGHTS[stencils].swapaxes(0, 1)
    (slope, error), (truncation, noise) = combined(best), combined(best - rough)
    # At a kink the two formulas may agree. The fourth difference, which includes R(0), shows it.
    centre, scatter_there = (6 * part for part in _value_and_error(value_of(of, source.result)))
    fourth, scatter = combined(np.outer(stencils == 0, [1, -4, -4, 1]))
    bent = (stencils == 0).reshape(-1, *[1] * (unit.ndim - 1)) * abs(fourth + centre / source.step)
    excess = np.fmax(
        abs(truncation) - 4 * noise, (bent - 4 * np.hypot(scatter, scatter_there / source.step)) / 6
    )
    scale = abs(slope) + abs(values).max(0) + 1e-300
    if (curved := usable & (excess > source.step / 5 * scale)).any():
        remedy = ": try a smaller step" * bool(errors.any())
        warn(
            f"the result bends too sharply for some derivatives, which are NaN{remedy}",
            PhysicsWarning,
        )
    unknown = curved | ~np.isfinite(unit) | (stencils < 0).reshape(-1, *[1] * (unit.ndim - 1))
    unit = np.where(unknown, np.nan, unit)
    # truncation² / scale estimates the first term that the better formula leaves out.
    return unit * slope, unit * np.hypot(error, truncation**2 / scale)


def _value_and_error(value: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(value, Estimate):
        return np.asarray(value.value), np.asarray(value.error)
    return np.asarray(value), np.zeros(np.shape(value))


def _like(example: Any, value: np.ndarray, error: np.ndarray) -> Any:
    """An `Estimate` if the example is one, and else just the value."""
    if isinstance(example, Estimate):
        return Estimate(float_if_single(value), float_if_single(error))
    return float_if_single(value)
