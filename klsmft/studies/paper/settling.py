"""Whether a simulation has settled, judged by a control run that is a quarter as long.

A cold lattice coarsens as a power of time. After a long warm-up that can be too slow to show as a
drift within one run. Between runs of different lengths it is plain, above all in the number of
domain walls.
"""

from typing import Any

import numpy as np
import xarray as xr

from klsmft.studies.sweep.results import OK

SHORTER = 4
"""How many times shorter the control is than its simulation."""
WALL = "10"
"""The pattern whose probability is the density of domain walls of one orientation."""
UNSETTLED = "unsettled"
"""The status of a point that differs from its control."""

SIGMAS = 4
"""Standard errors in a margin. A claim can rest on 200 points, and none should fail by chance."""
TOLERANCE = 0.01
"""A relative change below this counts as settled, however precisely it is measured."""


def control_of(arguments: dict[str, Any], seed: int) -> dict[str, Any]:
    """The arguments of `sweep` for the control of a simulation."""
    settings = arguments["simulate"]
    lengths = {name: -(-settings[name] // SHORTER) for name in ("warmup", "sweeps")}
    return arguments | {"gaps": 0, "headways": (), "simulate": settings | lengths | {"seed": seed}}


def compared_with_control(simulation: xr.Dataset, control: xr.Dataset) -> xr.Dataset:
    """The simulation, marked `UNSETTLED` where its flux or its walls differ from the control's."""

    def differs(name: str) -> xr.DataArray:
        change, size = abs(simulation[name] - control[name]), abs(simulation[name])
        error = (simulation[f"{name}_error"] ** 2 + control[f"{name}_error"] ** 2) ** 0.5
        return ~((change <= SIGMAS * error) | (change <= TOLERANCE * size))

    moved = differs("simulated_flux") | differs("simulated_probability").any("pattern")
    status = simulation.simulation_status
    marked = np.where(moved & (status == OK), UNSETTLED, status)
    return simulation.assign(simulation_status=status.copy(data=marked))


def settled(simulation: xr.Dataset) -> xr.DataArray:
    """True at the points that neither the simulator nor the control has marked."""
    return simulation.simulation_status == OK
