"""A grid of parameters and densities, and the names that its axes have in the results."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from klsmft.errors import InputError, TooLargeError
from klsmft.models.filling import densities_of, random_filling
from klsmft.models.model import Model, dynamics_of, values_of
from klsmft.models.parameters import frozen_at
from klsmft.models.rates.expressions import clean_name
from klsmft.models.schedule import Schedule
from klsmft.models.values import PerSite, as_values, is_traced, shape_of_points
from klsmft.studies.sweep.results import label_of

MAX_POINTS = 10_000_000


@dataclass(frozen=True, eq=False)
class Grid:
    """Every combination of some values. An array of no dimensions is a value held fixed.

    Points are numbered in row-major order: parameters as the model lists them, then densities.
    """

    model: Model
    """The model, in which each parameter that varies is a symbol."""
    parameters: dict[str, np.ndarray]
    densities: dict[str, np.ndarray]
    """Empty, ``density`` alone, or ``density_1``, ``density_2``, ... for several species."""
    named: dict[str, dict[str, PerSite | Schedule]] = field(default_factory=dict)
    """If a parameter is given several `PerSite` or schedules: ``{parameter: {name: value}}``. The
    coordinate of that parameter is then 0, 1, 2, ..."""

    @property
    def coordinates(self) -> dict[str, np.ndarray]:
        """The values of each parameter and density, by its label in the results."""
        return {label_of(name): v for name, v in self.parameters.items()} | self.densities

    @property
    def axes(self) -> dict[str, int]:
        """The length of each coordinate that varies."""
        return {label: len(values) for label, values in self.coordinates.items() if values.ndim}

    @property
    def size(self) -> int:
        return math.prod(self.axes.values())

    def possible(self) -> np.ndarray:
        """The indices of the points at which the densities of the species sum to at most 1."""
        points = np.arange(self.size)
        if len(self.densities) < 2:
            return points
        values = self.values(points)
        total = sum(values[label] for label in self.densities)
        return points[np.broadcast_to(total <= 1 + 1e-12, points.shape)]

    def groups(self) -> list[np.ndarray]:
        """The `possible` points, in groups that have the same `PerSite` or schedule."""
        points = self.possible()
        numbers = (self.values(points)[label_of(name)] for name in self.named)
        which = np.broadcast_to(next(numbers, 0), points.shape)
        return [points[which == number] for number in np.unique(which)]

    def at(self, points: np.ndarray) -> tuple[Model, Any]:
        """The model and the ``density=`` of these points, for `solve` or `simulate`.

        The points must lie in one of the `groups`.
        Fixed values are spread over the points too, so that one compilation serves every grid.
        """
        values = {k: np.broadcast_to(v, np.shape(points)) for k, v in self.values(points).items()}
        given: dict[str, Any] = {name: values[label_of(name)] for name in self.parameters}
        for name, named in self.named.items():
            (number,) = np.unique(given[name])
            given[name] = list(named.values())[int(number)]
        model = self.model.replace(given)
        densities = tuple(values[label] for label in self.densities)
        density = densities[0] if len(densities) == 1 else densities or None
        return model, density

    def values(self, points: Any) -> dict[str, np.ndarray]:
        """Each coordinate at these points."""
        places = np.unravel_index(points, tuple(self.axes.values())) if self.axes else ()
        place = dict(zip(self.axes, places, strict=True))
        return {k: v[place[k]] if v.ndim else v for k, v in self.coordinates.items()}


def make_grid(model: Model, density: Any, parameters: Mapping[str, Any] | None) -> Grid:
    """Cross the densities with the parameters, and check the model at every point."""
    dynamics_of(model)
    if not isinstance(parameters, Mapping | None):
        raise InputError(f"parameters must map names to values, got {parameters!r:.60}")
    given = {clean_name(name): values for name, values in (parameters or {}).items()}
    blank = model.replace(dict.fromkeys(given))
    every = {
        name: values for name, values in {**blank.parameters, **given}.items() if values is not None
    }
    whole = {name: value for name, value in every.items() if isinstance(value, PerSite | Schedule)}
    listed = {name: named for name, values in every.items() if (named := _by_name(values))}
    single = [*whole.values(), *(each for named in listed.values() for each in named.values())]
    if len(listed) > 1 or any(shape_of_points(x(0) if callable(x) else x) for x in single):
        raise InputError(
            "in a sweep only one parameter may have several schedules, or a list or a dict of "
            "PerSite; and each must be that of a single point"
        )
    every |= {name: range(len(named)) for name, named in listed.items()}
    axes = {name: axis_of(name, values) for name, values in every.items() if name not in whole}
    fixed = blank.replace({name: None if v.ndim else v for name, v in axes.items()} | whole)
    grid = Grid(fixed, axes, _density_axes(model, density), listed)
    if grid.size > MAX_POINTS:
        raise TooLargeError(f"the grid has {grid.size:,} points, and the limit is {MAX_POINTS:,}")

    varying = {name: values for name, values in axes.items() if values.ndim}
    crossed = dict(zip(varying, np.ix_(*varying.values()), strict=True))
    for one in [{name: each} for name, named in listed.items() for each in named.values()] or [{}]:
        values_of(frozen_at(fixed.replace(crossed | one)))
    if "density" in grid.densities:
        random_filling(model, grid.densities["density"])
    elif grid.densities:
        least = [values.min() for values in grid.densities.values()]
        random_filling(model, least)
        for species, values in enumerate(grid.densities.values()):
            random_filling(model, [values * (other == species) for other in range(len(least))])
    return grid


def _by_name(values: Any) -> dict[str, PerSite | Schedule]:
    """A list or a dict of `PerSite` or schedules, as a dict by name; empty for any other values.

    A number among schedules becomes a constant schedule.
    """
    named = dict(enumerate(values)) if isinstance(values, list | tuple) else values
    if isinstance(named, Mapping) and any(isinstance(each, Schedule) for each in named.values()):
        named = {k: x if isinstance(x, Schedule) else Schedule({0: x}) for k, x in named.items()}
    if not isinstance(named, Mapping) or not all(
        isinstance(each, PerSite | Schedule) for each in named.values()
    ):
        return {}
    return {str(name): each for name, each in named.items()}


def _density_axes(model: Model, density: Any) -> dict[str, np.ndarray]:
    if density is None:
        return {}
    if densities_of(model) == 1 or not isinstance(density, Mapping | tuple | list):
        return {"density": axis_of("density", density)}
    keyed = density.items() if isinstance(density, Mapping) else enumerate(density, 1)
    given = {f"density_{species}": values for species, values in keyed}
    labels = [f"density_{species}" for species in range(1, model.species + 1)]
    if given.keys() != set(labels):
        raise InputError(
            f"{model.name} has {model.species} species: give a density, or a list of them, for each"
        )
    return {label: axis_of(label.replace("_", " "), given[label]) for label in labels}


def axis_of(name: str, values: Any) -> np.ndarray:
    """Check that the values are one number or a list of distinct ones, and give the array."""
    values = as_values(name, values)
    if is_traced(values):
        raise InputError("a sweep does not run under jit or grad: ask it for gradients=True")
    axis = np.asarray(values)
    if axis.ndim > 1 or axis.size == 0:
        raise InputError(f"{name} must be a number or a list of numbers, got shape {axis.shape}")
    distinct, counts = np.unique(axis, return_counts=True)
    if len(distinct) < axis.size:
        raise InputError(f"the values of {name} list {distinct[counts > 1][0]:g} more than once")
    return axis
