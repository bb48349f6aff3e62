"""A model's parameters: finding one by name, and fixing all at one point or at one time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from klsmft.errors import InputError, unknown_name
from klsmft.models.model import Model, dynamics_of, schedules_of, unchecked_copy, values_of
from klsmft.models.rates.expressions import clean_name, spelled_as
from klsmft.models.schedule import common_period
from klsmft.models.values import PerSite


def parameter_called(model: Model, name: Any) -> str:
    """The model's own spelling of a parameter's name."""
    dynamics_of(model)
    if not isinstance(name, str):
        raise InputError(f"a parameter is given by its name, got {name!r:.60}")
    if (own := spelled_as(clean_name(name), model.parameters)) not in model.parameters:
        raise unknown_name("parameter", own, model.parameters)
    return own


def at_point(model: Model, points: tuple[int, ...], at: tuple[int, ...]) -> Model:
    """The model at the index ``at`` of the shape ``points``, to which its values broadcast."""

    def own(value: Any) -> Any:
        if isinstance(value, PerSite):
            return PerSite(np.broadcast_to(value.values, (*points, len(value)))[at])
        return float(np.broadcast_to(value, points)[at])

    return _with_values(model, {name: own(value) for name, value in values_of(model).items()})


def frozen_at(model: Model, time: Any = 0.0) -> Model:
    """The model with the values that its schedules have at that time."""
    changes = {name: schedule(time) for name, schedule in schedules_of(model).items()}
    return _with_values(model, changes) if changes else model


def period_of_driving(model: Model, call: str, remedy: str) -> float:
    """The time after which all schedules repeat.

    If there is none, the error names the function ``call``, and suggests ``remedy``.
    """
    schedules = schedules_of(model)
    if (period := common_period(schedules.values())) is not None:
        return period
    once = [name for name, schedule in schedules.items() if schedule.period is None]
    what = (
        f"the schedule of {once[0]} never repeats"
        if once
        else "the schedules never repeat together"
    )
    advice = "give it a period" if once else "give them periods in a simple ratio"
    raise InputError(f"{call} gives the state that repeats, but {what}: {advice}, or {remedy}")


def _with_values(model: Model, values: Mapping[str, Any]) -> Model:
    """As `Model.replace`, for values that need no check."""
    return unchecked_copy(type(model), model, dynamics_of(model), values)
