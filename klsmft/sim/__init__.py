"""Monte Carlo simulation of a model. It never imports the theory that it is there to check.

`arguments` checks the call and makes a `Plan`. `runner` passes that to one of the `drivers`, which
advances the lattices with the `bitwise` engine or the event-driven one in `events`. The state of
the run is a `Record`, which `checkpoint` can save, and from which `measure` finds the results.

Some words recur. A *point* is one choice of the parameters and the density, and a *replica* is one
of the lattices that are run for it. A *sweep* is one unit of time. A *tally* counts the places at
which some rules can act, or the sites that hold a species. A lattice is *uneven* if its sites are
not all alike: it has ends, lanes, roads or a `PerSite`.
"""

from klsmft.sim.arguments import plan_simulation
from klsmft.sim.measure.profile import SimulatedProfile
from klsmft.sim.measure.result import Simulation
from klsmft.sim.runner import simulate

__all__ = ["SimulatedProfile", "Simulation", "plan_simulation", "simulate"]
