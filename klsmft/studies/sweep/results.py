"""Labelled results in plain NumPy, and the names they go by.

xarray takes longer to import than a small grid takes to solve, so the command does without it.
"""

import re
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np

from klsmft.studies.export import IN_EVERY_ROW

OK, FAILED, OVERFULL = "ok", "failed", "overfull"
DRIFTING, FROZEN, IMPRECISE, UNSETTLED = "drifting", "frozen", "imprecise", "unsettled"

_PREFIX = "parameter_"
_TAKEN = re.compile(
    r"n|gap|species|pattern|time|status|kind|density(_\d+)?"
    r"|(flux|(forward|reverse)_flux|(steady|actual)_density|drift)(_error)?"
    r"|(pair_correlation|structure_factor).*"
    rf"|(gap_distribution|probability|species_|dflux_d|simulated_|simulation_|{_PREFIX}).*|"
    + "|".join(IN_EVERY_ROW)
)
"""The names that results use for themselves. A parameter with one of these gets the prefix."""


def inner_axes(variables: Container[Any]) -> tuple[str, ...]:
    """The names that stand for axes within one point, in a sweep with these variables.

    In a table such an axis gives several columns, instead of rows. Names such as ``site`` count
    only if a variable has that axis, since otherwise a parameter may be called so.
    """
    optional = {"site": "density_profile", "headway": "headway_distribution"}
    optional |= {"rule": "rule_frequency", "step": "rate_control", "omega": "response_real"}
    optional |= {"lane": "lane_flux", "bond": "road_flux", "road": "road_flux"}
    used = (axis for axis, x in optional.items() if x in variables or f"simulated_{x}" in variables)
    lags = any(f"simulated_{x}mean_square_displacement" in variables for x in ("", "species_"))
    return ("species", "gap", "pattern", *used, *["lag"] * lags)


def label_of(parameter: str) -> str:
    """A parameter's name in the results: its own, with a prefix if the results use that name.

    >>> label_of("lambda"), label_of("flux")
    ('lambda', 'parameter_flux')
    """
    return _PREFIX + parameter if _TAKEN.fullmatch(parameter) else parameter


def parameter_of(label: str) -> str:
    """The inverse of `label_of`."""
    return label.removeprefix(_PREFIX)


def belongs_in_title(label: str, model_name: str) -> bool:
    """Whether a title shows this parameter.

    It omits the many end rates of a chain between reservoirs, whose densities are in the name of
    the model.
    """
    return not (" between reservoirs" in model_name and re.match(r"(left|right)_\d", label))


@dataclass(frozen=True, eq=False)
class Results:
    """What an ``xarray.Dataset`` is made from."""

    variables: dict[str, tuple[tuple[str, ...], np.ndarray]]
    """The axes and the values of each quantity; an inner axis comes last."""
    coordinates: dict[str, np.ndarray]
    provenance: dict[str, Any]

    def columns(self, within: tuple[str, ...] = ()) -> dict[str, np.ndarray]:
        """A table with one row for each cluster and point.

        The axes ``within`` a point, by default the `inner_axes`, give a column for each of their
        values, such as ``gap_distribution_0``.
        """
        within = within or inner_axes(self.variables)
        outer = {k: v for k, v in self.coordinates.items() if k not in within or not v.ndim}
        lengths = {label: len(values) for label, values in outer.items() if values.ndim}

        def spread(axes: tuple[str, ...], values: np.ndarray) -> np.ndarray:
            order = [axes.index(label) for label in lengths if label in axes]
            shape = [length if label in axes else 1 for label, length in lengths.items()]
            aligned = values.transpose(order).reshape(shape)
            return np.broadcast_to(aligned, tuple(lengths.values())).ravel()

        table = {label: spread((label,) * values.ndim, values) for label, values in outer.items()}
        for name, (axes, values) in self.variables.items():
            inner = [label for label in axes if label in within]
            rest = tuple(label for label in axes if label not in inner)
            moved = np.moveaxis(values, list(map(axes.index, inner)), range(len(inner)))
            for place in np.ndindex(moved.shape[: len(inner)]):
                labels = (self.coordinates[axis][k] for axis, k in zip(inner, place, strict=True))
                table["_".join(map(str, [name, *labels]))] = spread(rest, moved[(*place, ...)])
        return table
