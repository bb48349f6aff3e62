"""The quick way to the steady state that a start leads to: a rough trajectory, then its root.

A root that attracts all its neighbours forgets the errors made on the way, so rough steps will do.
They could only lead to the wrong root. That needs a trajectory near the border between two basins,
which magnifies every error, so the errors are followed too. If they grow large even in shorter
steps, or the root is one of a continuum, the point is left to `derivatives.follow`.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from klsmft.solvers.elimination import factorised
from klsmft.solvers.failure import Outcome
from klsmft.solvers.logspace import NEVER, is_never
from klsmft.theory.dense.form import Form
from klsmft.theory.time.derivatives import Logs
from klsmft.theory.time.equations import ScaledEquations, Setting, setting_of
from klsmft.theory.time.stepping import Stage, Tolerances, advance, begin
from klsmft.theory.time.trajectory import GONE, dying, horizon_of, judge_rest

_TOLERANCES = Tolerances(relative=1e-3, deep=-150.0, resting=1e-6, steps=3000)
_AMPLIFICATION = 15.0
"""The error may never exceed this many times the tolerance. Away from the border of a basin it
stays within once or twice the tolerance."""
_FINER = 300.0
"""By what factor the tolerance is lowered for a second try."""
_FORGOTTEN = 1e-7
"""The largest error that may remain at the root. Round-off there is a thousandth of this."""
_SLOWEST = -30.0
"""If log(a rate / the fastest) is below this, round-off could hide that rate's effect."""


def relaxed(theory: Form, start: Logs, rates: Logs, rough: Array) -> tuple[Array, Array]:
    """The log table of the steady state, and the `Outcome`.

    Its derivatives are right only if no pattern is absent from the table. ``rough`` takes longer
    steps still, for when it matters less which root is found.
    """
    tolerances = _TOLERANCES._replace(relative=_TOLERANCES.relative * jnp.where(rough, 10, 1))
    first, log_rates = (jnp.where(x.zero, NEVER, stop_gradient(x.values)) for x in (start, rates))
    setting, onset = setting_of(theory, first, log_rates, tolerances.deep), jnp.array(-2.0)
    stiff = (~rates.zero & (log_rates < _SLOWEST)).any()
    stage = begin(theory, setting, first, onset)
    stage = stage._replace(drift=jnp.zeros_like(first), worst_drift=jnp.zeros(()))
    horizon = jnp.where(stiff, -jnp.inf, horizon_of(theory, first, log_rates))
    allowed = _AMPLIFICATION * tolerances.relative

    def attempt(last: tuple[Array, Stage]) -> tuple[Array, Stage]:
        finer = tolerances._replace(relative=tolerances.relative / _FINER ** last[0])
        return last[0] + 1, advance(theory, setting, finer, onset, stage, horizon)

    def sound(end: Stage) -> Array:
        forgotten = (dying(setting, end) | (abs(end.drift) < _FORGOTTEN)).all()
        return (end.outcome == Outcome.FOUND) & (allowed >= end.worst_drift) & forgotten

    def doubtful(last: tuple[Array, Stage]) -> Array:
        return (last[0] == 0) | (last[0] == 1) & ~sound(last[1])

    _, end = jax.lax.while_loop(doubtful, attempt, (jnp.array(0), stage))
    found = ~stiff & sound(end)
    found &= judge_rest(theory, setting, end) == Outcome.FOUND
    gone = dying(setting, end) & found
    root = jnp.where(gone, NEVER, jnp.where(found, end.log_table, -1.0))
    first, log_rates = (jnp.where(found, x.values, stop_gradient(x.values)) for x in (start, rates))
    root, isolated = _polished(theory, setting_of(theory, first, log_rates, tolerances.deep), root)
    log_table = jnp.where(
        gone, jnp.where(is_never(end.log_table), NEVER, end.log_table + GONE), root
    )
    found &= isolated
    return log_table, jnp.where(found, Outcome.FOUND, Outcome.OUT_OF_STEPS)


def _polished(theory: Form, setting: Setting, root: Array) -> tuple[Array, Array]:
    """The root after some of Newton's steps, and whether they show it to be an isolated one.

    The Jacobian is held fixed. Each step makes one more order of derivatives exact.
    """
    endless, still = jnp.array(1e4), jnp.zeros_like(root)
    equations = ScaledEquations(theory, setting, root, endless)
    solve, regular = factorised(equations.linearised(endless, still)[0])

    def step(x: Array, _: None) -> tuple[Array, None]:
        return x - solve(equations.residual(x, endless, still)), None

    polished, _ = jax.lax.scan(step, root, length=3)
    return polished, regular & (abs(polished - root) < _FORGOTTEN).all()
