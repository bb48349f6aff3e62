"""Rules to Monte Carlo. It never imports the theory that it is there to check.

`plan` checks the arguments and lays out the run; `circuit` turns the rules into bit logic; `lanes`
packs many lattices into machine words; `chance` supplies the random numbers; `kernel` advances the
lattices and `tally` measures them; `runner` drives each `group` of lanes, keeping a `record` that a
`checkpoint` can hold; `statistics`, `result` and `caveats` give the answers.
"""

from klsmft.sim.plan import plan_simulation
from klsmft.sim.result import Simulation
from klsmft.sim.runner import simulate

__all__ = ["Simulation", "plan_simulation", "simulate"]
