"""Rules to Monte Carlo. It never imports the theory that it is there to check.

The `arguments` become a `plan`. `runner` has one of the `drivers` take the lattices through the
`bitwise` engine or that of `events`. It keeps a `record` that a `checkpoint` can hold, and
`measure` gives the answers.
"""

from klsmft.sim.arguments import plan_simulation
from klsmft.sim.measure.profile import SimulatedProfile
from klsmft.sim.measure.result import Simulation
from klsmft.sim.runner import simulate

__all__ = ["SimulatedProfile", "Simulation", "plan_simulation", "simulate"]
