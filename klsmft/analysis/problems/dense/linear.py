"""A uniform lattice near its steady state: its linear equations, and the noise of its moves."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.analysis.problems.dense.reading import observe
from klsmft.analysis.problems.problem import LinearEquations, Noise, Weights
from klsmft.compiled.executables import executable
from klsmft.errors import TooLargeError
from klsmft.hierarchy.balance import factors
from klsmft.lattices.lattice import chain_of_sites
from klsmft.models.rates.evaluation import evaluate_rates
from klsmft.solvers.logspace import DEEP
from klsmft.theory.dense.form import Form
from klsmft.theory.dense.noise import noise_of
from klsmft.theory.dense.windows import WindowNetwork
from klsmft.theory.time.equations import ScaledEquations, setting_of
from klsmft.theory.time.trajectory import MAX_IN_TIME
from klsmft.theory.time.vanishing import steady_rates

Values = dict[str, np.ndarray]

_SLOWEST = 1e-80
"""A rate below this share of the fastest one counts as 0."""
_RAREST = 1e-140
"""A rarer pattern adds nothing to a variance."""


def linearised(
    theory: Form,
    followed: bool,
    values: Values,
    log_table: np.ndarray,
    weights: Weights,
    parameter: str | None,
    rate: float,
) -> LinearEquations:
    """See `Problem.linearised`. The unknowns δx are the changes δP of the table.

    The rows are those of `ScaledEquations`, in which fast moves have cancelled.
    """
    if theory.cluster.largest_table(theory.states) > MAX_IN_TIME:
        described = theory.cluster.size_in_words(theory.states)
        raise TooLargeError(f"{described}, and the limit for this is {MAX_IN_TIME}")
    theory.check_evolvable()
    dynamics, classes = theory.dynamics, theory.cluster.lattice.classes
    parallel = dynamics.update == "parallel"
    unit = 1.0 if parallel else evaluate_rates(dynamics.rates, values).max() or 1.0
    step = 1 / min(max(rate / unit, _SLOWEST), 1 / _SLOWEST)
    weights = Weights(
        np.broadcast_to(weights.frequencies * 1.0, (classes, len(dynamics.rules))),
        np.broadcast_to(weights.filling * 1.0, (classes, dynamics.states)),
    )
    change = {name: np.array(float(name == parameter)) for name in values}
    arguments = values, change, log_table, weights, np.array(math.log(step))
    found = executable(_log_derivatives, (theory, followed), arguments)(*arguments)
    by_table, by_pace, by_value, slopes, direct = map(np.asarray, found)
    columns = 1 / np.maximum(np.exp(log_table), _RAREST)
    rows = 1 / (np.maximum(abs(by_table), abs(by_pace)) * columns).max(1, keepdims=True)
    K, M = rows * by_table * columns, rows * by_pace * columns * (step / unit)
    return LinearEquations(
        K, M, slopes * columns, -rows * by_value[:, None], direct[None], _SLOWEST * unit
    )


def _log_derivatives(
    theory: Form,
    followed: bool,
    values: Values,
    change: Values,
    log_table: Array,
    weights: Weights,
    log_step: Array,
) -> tuple[Array, ...]:
    """Five derivatives, at the steady state.

    They are those of the residual in log P, in d(log P)/dt × step, and along the ``change`` of the
    parameters; and those of the result in log P, and along that change.
    """
    still = jnp.zeros(len(log_table))

    def residual(values: Values) -> tuple[Array, tuple[Array, Array]]:
        setting = setting_of(theory, log_table, steady_rates(theory.dynamics, values).logs, DEEP)
        equations = ScaledEquations(theory, setting, log_table, log_step)
        return equations.residual(log_table, log_step, still), equations.linearised(log_step, still)

    def result(log_table: Array, values: Values) -> Array:
        rates = evaluate_rates(factors(theory.dynamics), values, jnp)
        found = observe(theory, log_table, rates, jnp.zeros(()), followed)
        parts = weights.frequencies * found["frequencies"], weights.filling * found["filling"]
        return jnp.asarray(parts[0].sum() + parts[1].sum())

    _, by_value, jacobians = jax.jvp(residual, (values,), (change,), has_aux=True)
    slopes, by_name = jax.grad(result, (0, 1))(log_table, values)
    direct = sum((jnp.where(change[k] > 0, by_name[k], 0) for k in values), jnp.zeros(()))
    return *jacobians, by_value, slopes, direct


def noise(
    theory: Form,
    values: Values,
    log_table: np.ndarray,
    frequencies: np.ndarray,
    counts: np.ndarray,
    f: np.ndarray,
) -> Noise:
    """See `Problem.noise`. A chain is read as a ring of one site, repeated."""
    dynamics, table = theory.dynamics, np.exp(log_table)
    rates, f = evaluate_rates(dynamics.rates, values), np.where(table > _RAREST, f, 0)
    if not isinstance(theory, WindowNetwork):
        from klsmft.theory.sparse.noise import chain_noise
        from klsmft.theory.sparse.tables import Tables

        layout = Tables(dynamics, theory.cluster.sites, chain_of_sites(1, ends=False))
        by_rule = rates[None, list(dynamics.rate_index)]
        return Noise(*chain_noise(layout, table[None], by_rule, counts, f[None]))
    arguments = log_table, rates / (rates.max() or 1), counts[0] * 1.0, f
    squares = np.asarray(executable(_mean_squares, (theory,), arguments)(*arguments))
    return Noise(*squares[:, None] * frequencies)


def _mean_squares(theory: WindowNetwork, *arguments: Array) -> Array:
    """``[net or gross, rule]``: ⟨(count + Δf)²⟩. The rules of one `Move` share its mean."""
    return noise_of(theory).mean_squares(*arguments)[:, noise_of(theory).move_of]
