"""Which results of a run with tracers go into a sweep or a table."""

import warnings
from typing import TYPE_CHECKING

from klsmft.errors import PhysicsWarning
from klsmft.estimate import Estimate

if TYPE_CHECKING:
    from klsmft.sim import Simulation

_COEFFICIENTS = ("tracer_diffusion", "correlation_factor", "jump_diffusion", "haven_ratio")
_OF_RUNS = ("mean_run_length", "mean_run_time")
DISPLACEMENT = "mean_square_displacement"


def tracer_columns(run: "Simulation", displacement: bool) -> dict[str, Estimate]:
    """Those that the rules allow. With several species their names begin with ``species_``."""
    exchanged, steady = run._plan.particles.exchanged[:, 1:].any(0), run._plan.times is None
    names = _COEFFICIENTS * (steady and not exchanged.all())
    names += _OF_RUNS * (steady and bool(exchanged.any())) + (DISPLACEMENT,) * displacement
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PhysicsWarning)  # of the species that have runs instead
        return {"species_" * (run.model.species > 1) + name: getattr(run, name) for name in names}
