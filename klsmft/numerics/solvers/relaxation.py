"""Integrating a closed system in time: to given times, or until nothing changes any more."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from klsmft.errors import TooLargeError
from klsmft.hierarchy.cluster import patterns_on
from klsmft.numerics.core.theory import Point, Theory

MAX_STATES = 1024
"""An implicit step factorises a dense matrix of about half this size."""

RESOLUTION = 1e-10
"""Probabilities below this, at the end of a relaxation, cannot be told from zero."""

_MAX_STEPS = 5000
_MAX_UPDATES = 1_000_000


def check_evolvable(theory: Theory) -> None:
    """Refuse a cluster that is too large to integrate in time."""
    states, sites = theory.dynamics.states, theory.cluster.sites
    if states**sites > MAX_STATES:
        raise TooLargeError(
            f"the {theory.cluster}-cluster has {states}^{sites} states, and the limit is "
            f"{MAX_STATES} for time evolution, and for the steady state of rules that can get "
            "stuck or do not conserve every species"
        )


def safe_log(table: Array) -> Array:
    """The log of probabilities that may be zero, or a round-off below it."""
    return jnp.log(jnp.where(table < 0, 0, table) + 1e-140)


def integrate(theory: Theory, table: Array, log_rates: Array, times: Array) -> tuple[Array, Array]:
    """The tables ``[time, state]`` that follow from ``table``, and whether each was reached."""
    parallel, fixed = theory.dynamics.update == "parallel", jax.lax.stop_gradient(times)
    run = functools.partial(_iterate if parallel else _follow, theory, times=fixed)
    tables = _in_forward_mode(run, table, log_rates)
    if not parallel:
        tables = _as_function_of_time(theory, tables, log_rates, times - fixed)
    return tables, jnp.isfinite(tables).all(-1) & (tables.min(-1) > -1e-8)


def _as_function_of_time(theory: Theory, tables: Array, log_rates: Array, delay: Array) -> Array:
    """``delay`` is zero but carries derivatives; a midpoint step gets the first two right."""
    change = jax.vmap(lambda table: theory.change(safe_log(table), log_rates))
    return tables + delay[:, None] * change(tables + delay[:, None] / 2 * change(tables))


def relax(theory: Theory, point: Point) -> tuple[Array, Array]:
    """The log table that a random filling ends in, and whether it came to rest.

    The path matters here: of the many frozen states, or of an absorbing and an active one, only
    one is reached. So the equations are followed accurately, not just solved.
    """
    table = jnp.exp(theory.log_random_table(point.filling))
    run = _iterate if theory.dynamics.update == "parallel" else _follow
    end = _in_forward_mode(functools.partial(run, theory, times=None), table, point.log_rates)[0]
    return safe_log(end), jnp.isfinite(end).all() & (end.min() > -1e-8)


def _at_rest(time: Array, change: Array, log_rates: Array) -> Array:
    """Steady to round-off, or so slow that as long again would move it by less than 1e-11.

    The slowest rule must have had its time, or a long plateau would pass for the end.
    """
    slowest = jnp.where(log_rates > -200, log_rates, 0).min()  # the others stand for zero
    speed = abs(change).max()
    resolved = jnp.minimum(1e-15, 1e-9 * jnp.exp(slowest))
    return (time > 300 * jnp.exp(-slowest)) & ((speed < resolved) | (speed * time < 1e-11))


def _follow(theory: Theory, table: Array, log_rates: Array, times: Array | None) -> Array:
    """Continuous time, by an L-stable implicit method. NaN where it did not get to."""
    import diffrax  # slow to import, and most steady states do without

    from klsmft.numerics.solvers.stiff_step import ExtrapolatedEuler

    basis = free_directions(theory)
    if basis.shape[1] == 0:
        return jnp.broadcast_to(table, (1 if times is None else len(times), len(table)))

    def field(time: Any, moved: Any, args: Any) -> Array:
        return theory.change(safe_log(args[0] + basis @ moved), args[1]) @ basis

    def resting(t: Any, y: Any, args: Any, **_: Any) -> Array:
        return _at_rest(t, field(t, y, args), args[1])

    # The error of a derivative is not controlled. Steps that grow slowly keep it small even so.
    controller = diffrax.PIDController(rtol=1e-9, atol=1e-13, factormax=1.3)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        ExtrapolatedEuler(),
        t0=0.0,
        t1=1e30 if times is None else times.max(),
        dt0=1e-3 / (1 + jnp.exp(jax.lax.stop_gradient(log_rates).max())),
        y0=jnp.zeros(basis.shape[1]),
        args=(table, log_rates),
        saveat=diffrax.SaveAt(t1=True) if times is None else diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.ClipStepSizeController(controller, step_ts=times),
        event=diffrax.Event(resting) if times is None else None,
        adjoint=diffrax.ForwardMode(),
        max_steps=_MAX_STEPS + (0 if times is None else len(times)),
        throw=False,
    )
    tables = table + solution.ys @ basis.T
    if times is None:
        return jnp.where(solution.result == diffrax.RESULTS.event_occurred, tables, jnp.nan)
    return tables


def _iterate(theory: Theory, table: Array, log_rates: Array, times: Array | None) -> Array:
    """Discrete time, one parallel update after another."""
    basis = free_directions(theory)

    def change(now: Array) -> Array:
        return basis @ (theory.change(safe_log(now), log_rates) @ basis)

    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return state[0] + 1, state[1] + change(state[1])

    def run_to(state: tuple[Array, Array], end: Array) -> tuple[tuple[Array, Array], Array]:
        state = jax.lax.while_loop(lambda s: s[0] < end, step, state)
        return state, state[1]

    def resting(state: tuple[Array, Array]) -> Array:
        return _at_rest(state[0], change(state[1]), log_rates)

    start = (jnp.zeros(()), table)
    if times is not None:
        return jax.lax.scan(run_to, start, times)[1]
    end = jax.lax.while_loop(lambda s: ~resting(s) & (s[0] < _MAX_UPDATES), step, start)
    return jnp.where(resting(end), end[1], jnp.nan)[None]


@functools.lru_cache(maxsize=16)
def free_directions(theory: Theory) -> np.ndarray:
    """An orthonormal basis of the changes that keep a table consistent and conserve what it must.

    Moving only along these keeps round-off from growing in the directions that the equations leave
    neutral.
    """
    dynamics, agreement = theory.dynamics, theory.consistency()
    first_site = [p[0][1] for p in patterns_on(theory.cluster.shapes[0], dynamics.states)]
    laws = np.array([(1,) * dynamics.states, *((0, *law) for law in dynamics.conserved)])
    totals = np.pad(laws[:, first_site], ((0, 0), (0, agreement.shape[1] - len(first_site))))
    constraints = np.vstack([totals, agreement])
    strengths, directions = np.linalg.eigh(constraints.T @ constraints)
    return directions[:, strengths < 1e-8]


def _in_forward_mode(function: Callable[..., Array], *args: Array) -> Array:
    """``function(*args)``, differentiable in any mode though it can itself only go forward.

    An adaptive loop cannot be run backwards without storing its steps. The arguments are few, so
    the whole Jacobian is formed instead.
    """
    flat, unflatten = ravel_pytree(args)
    converted, closed_over = jax.closure_convert(lambda x: function(*unflatten(x)), flat)

    @jax.custom_jvp
    def value(x: Array, *constants: Array) -> Array:
        return converted(x, *constants)

    @value.defjvp
    def derivative(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        return value(*primals), _jacobian(*primals) @ tangents[0]

    _jacobian = jax.jacfwd(converted)
    return value(flat, *closed_over)
