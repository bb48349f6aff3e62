"""Every sweep that a figure shows or a claim is judged by.

The simulated points are among the theory's, so the two can be compared without interpolating.
"""

from typing import Any

import numpy as np

from klsmft.models.builtin import KLS, TASEP, NagelSchreckenberg
from klsmft.models.ordering import critical_temperature
from klsmft.studies.paper.protocol import Protocol
from klsmft.studies.paper.settling import WALL, control_of

SIMULATED, CONTROL = "-simulated", "-control"

T_C = float(critical_temperature())
SIGNS = [1.0, -1.0]
STRONG = 100.0
"""The field that stands for E → ∞."""
FIELDS = [1.0, 2.0, 3.0, 4.0, STRONG]
GAP_DENSITIES = [0.1, 0.25, 0.5]
DAWDLING = np.array([0.1, 0.25, 0.5])
"""The braking probabilities p of the Nagel-Schreckenberg model."""
GAPS = 11

_DENSITIES = np.arange(101) / 100
_PLANE_DENSITIES = np.arange(41) / 40
_PLANE_TEMPERATURES = [1.25 * T_C, 1.5 * T_C]
_TEMPERATURES = np.arange(101) / 10
_SIMULATED_DENSITIES = np.arange(1, 20) / 20
_SIMULATED_TEMPERATURES = [0.3, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10]

Arguments = dict[str, Any]


def sweep_arguments(protocol: Protocol) -> dict[str, Arguments]:
    """The arguments of `sweep`, by the name of the result. Each simulation has its own seed."""
    cold = _kls(J=SIGNS, E=FIELDS, T=0.5)
    typical = _kls(J=-1, E=3, T=0.5)
    by_field = _kls(J=SIGNS, E=[1, 4], T=1.5 * T_C, dim=2)
    by_heat = _kls(J=SIGNS, E=1, T=_PLANE_TEMPERATURES, dim=2)
    traffic = _kls(J=-1, E=0, T=-4 / np.log(DAWDLING))
    converging = _kls(J=SIGNS, E=[1, 3], T=0.5)
    waiting = _kls(J=SIGNS, E=[3, 4, STRONG], T=1)
    heated = _kls(J=SIGNS, E=FIELDS, T=_TEMPERATURES)
    sampled = _kls(J=SIGNS, E=FIELDS, T=_SIMULATED_TEMPERATURES)

    sweeps = {
        "density": _at(cold, _DENSITIES, n=[1, 2]),
        "half": _at(heated, 0.5, n=2),
        "quarter": _at(heated, 0.25, n=2),
        "gaps": _at(cold, _DENSITIES, n=2, gaps=GAPS),
        "four-density": _at(typical, _DENSITIES, n=[2, 4], patterns=["1100", "0011"]),
        "four-heat": _at(_kls(J=-1, E=4, T=_TEMPERATURES), 0.5, n=[2, 4]),
        "plane-field": _at(by_field, _PLANE_DENSITIES, n=[1, 2]),
        "plane-heat": _at(by_heat, _PLANE_DENSITIES, n=[1, 2]),
        "dip": _at(
            _kls(J=-1, E=1, T=_PLANE_TEMPERATURES, dim=2), _PLANE_DENSITIES, n=[(2, 2), (3, 2)]
        ),
        "traffic-kls": _at(traffic, _DENSITIES[1:-1], n=2, gaps=GAPS),
        "traffic": _at({"model": NagelSchreckenberg(p=DAWDLING)}, _DENSITIES[1:-1], n=2, gaps=GAPS),
        "convergence": _at(converging, 0.5, n=range(2, 15, 2)),
        "tasep": _at({"model": TASEP(q=1)}, _DENSITIES, n=1, gaps=GAPS),
        "zero-heat": _at(_kls(J=SIGNS, E=[1, 3.99, 4, 4.01, STRONG], T=0), _DENSITIES, n=2),
        "infinite-heat": _at(_kls(J=SIGNS, E=FIELDS, T=np.inf), _DENSITIES, n=2),
        "free": _at(_kls(J=0, E=FIELDS, T=[0.5, 2]), _DENSITIES, n=2),
        "headways": _at(waiting, 0.5, n=[2, 4], headways=np.arange(161) / 8),
    }
    simulated = {
        "density": _at(cold, _SIMULATED_DENSITIES),
        "half": _at(sampled, 0.5),
        "quarter": _at(sampled, 0.25),
        "gaps-field": _at(cold, 0.5, gaps=GAPS),
        "gaps-density": _at(_kls(J=SIGNS, E=4, T=0.5), GAP_DENSITIES, gaps=GAPS),
        "four-density": _at(typical, _SIMULATED_DENSITIES),
        "four-heat": _at(_kls(J=-1, E=4, T=_SIMULATED_TEMPERATURES), 0.5),
        "plane-field": _at(by_field, _SIMULATED_DENSITIES),
        "plane-heat": _at(by_heat, _SIMULATED_DENSITIES),
        "traffic-kls": _at(traffic, 0.5, gaps=GAPS),
        "convergence": _at(converging, 0.5),
        "headways": _at(waiting, 0.5, headways=[0.25, 0.5, *range(1, 21)]),
    }
    for place, (name, arguments) in enumerate(simulated.items()):
        seed = 100 * protocol.seed + place
        settings = protocol.settings(arguments["model"].dim) | {"seed": seed}
        simulation = arguments | {"patterns": [WALL], "simulate": settings}
        sweeps[name + SIMULATED] = simulation
        sweeps[name + CONTROL] = control_of(simulation, seed + 50)
    return sweeps


def _kls(dim: int = 1, **parameters: Any) -> Arguments:
    return {"model": KLS(dim=dim), "parameters": parameters}


def _at(system: Arguments, density: Any, **more: Any) -> Arguments:
    return {**system, "density": density, **more}
