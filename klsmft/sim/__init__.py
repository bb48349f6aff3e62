"""Rules to Monte Carlo. It never imports the theory that it is there to check.

The `arguments` become a `plan`. `runner` drives each `group` of lattices through the `bitwise`
engine, keeping a `record` that a `checkpoint` can hold, and `measure` gives the answers.
"""

from klsmft.sim.arguments import plan_simulation
from klsmft.sim.measure.profile import SimulatedProfile
from klsmft.sim.measure.result import Simulation
from klsmft.sim.runner import simulate

__all__ = ["SimulatedProfile", "Simulation", "plan_simulation", "simulate"]
