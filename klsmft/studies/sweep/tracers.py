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
    """The results of the tracers that are defined for this run, by name.

    A steady run gives diffusion coefficients if some species stays on the lattice, and run lengths
    and times if some species enters and leaves it. With ``displacement`` the mean square
    displacement is added. With several species the names begin with ``species_``.
    """
    exchanged, steady = run._plan.particles.exchanged[:, 1:].any(0), run._plan.times is None
    names = _COEFFICIENTS * (steady and not exchanged.all())
    names += _OF_RUNS * (steady and bool(exchanged.any())) + (DISPLACEMENT,) * displacement
    with warnings.catch_warnings():
        # A species that enters and leaves has no diffusion coefficient, which is no news here.
        warnings.simplefilter("ignore", PhysicsWarning)
        return {"species_" * (run.model.species > 1) + name: getattr(run, name) for name in names}
