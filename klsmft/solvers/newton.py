"""Newton's method with continuation in the rates, and the derivatives of its root.

Optimistix's root finders were not used: they have no continuation, which the stiff points need, and
they judge convergence by the step rather than by the balance of each pattern.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from klsmft.solvers.failure import Outcome

TOLERANCE = 1e-7
"""On |log(gain / loss)| of every pattern, before one last step squares it."""

_NEUTRAL = 1e-5
"""A growth rate below this may be the round-off of a zero."""
_ON_THE_PATH = 0.5
_SHORTEST_STRIDE = 1e-7


class Point(NamedTuple):
    """One set of parameters: the log of each rate, and each state's share (above 0)."""

    log_rates: Array
    filling: Array


class Linearised(NamedTuple):
    """The equations at one value of the unknowns."""

    residual: Array
    imbalance: Array
    """The largest |log(gain / loss)| of any pattern."""
    solve: Callable[[Array], Array]
    """Applies the inverse of the Jacobian; linear and differentiable."""
    regular: Array
    """Whether the Jacobian is far enough from singular that the residual pins the root down."""


class Step(NamedTuple):
    """A step of Newton's method, u ← u - J⁻¹ f(u), and the state of the equations before it."""

    change: Array
    imbalance: Array
    regular: Array
    frozen: Array | bool = False
    """Whether a likely state can hardly be left, so that this form of the equations is lost."""


class Equations(Protocol):
    """f(unknowns; point) = 0. The theory's `Form` explains each member."""

    longest_step: float
    patience: int
    max_steps: int

    @property
    def size(self) -> int: ...
    def first_guess(self, point: Point) -> Array: ...
    def residual(self, unknowns: Array, point: Point) -> tuple[Array, Array]: ...
    def linearise(self, unknowns: Array, point: Point) -> Linearised: ...
    def newton_step(self, unknowns: Array, point: Point) -> Step: ...
    def growth(self, unknowns: Array, point: Point) -> Array: ...


class _Search(NamedTuple):
    unknowns: Array
    power: Array
    """The rates are raised to this power: 0 makes them all equal, and 1 is the problem itself."""
    tries: Array
    anchor: Array
    anchor_power: Array
    """The last solution on the way."""
    slope: Array
    steps: Array
    outcome: Array
    """`Outcome.OUT_OF_STEPS` until there is another."""


def find_root(system: Equations, point: Point) -> tuple[Array, Array]:
    """The steady state's unknowns, and the `Outcome`. Not differentiable.

    Newton's method is tried on the problem itself first. Where it strays, the root is followed from
    equal rates (infinite temperature) instead, in strides that shrink on failure and grow on
    success. In logarithms that path is nearly straight.
    """
    point = jax.lax.stop_gradient(point)
    if system.size == 0:
        return jnp.zeros(0), jnp.array(Outcome.FOUND)
    span = abs(point.log_rates).max()

    def advance(now: _Search) -> _Search:
        softened = point._replace(log_rates=now.power * point.log_rates)
        step, imbalance, regular, frozen = system.newton_step(now.unknowns, softened)
        length = abs(step).max()
        stride = now.power - now.anchor_power
        moved = now.unknowns + step * jnp.minimum(1, system.longest_step / length)

        hopeless = frozen | (imbalance < 1e-3) & ~regular
        found = (now.power == 1) & (imbalance < TOLERANCE) & (length < 1e-6) & ~hopeless
        arrived = (now.power < 1) & (imbalance < _ON_THE_PATH) & (length < 2)
        strayed = ~found & ~arrived & (~jnp.isfinite(length) | (now.tries >= system.patience))

        anchor = jnp.where(arrived, moved, now.anchor)
        anchor_power = jnp.where(arrived, now.power, now.anchor_power)
        slope = jnp.where(arrived, (moved - now.anchor) / stride, now.slope)
        shorter = jnp.where(anchor_power > 0, stride / 4, jnp.minimum(stride / 4, 4 / span))
        power = jnp.minimum(1, anchor_power + jnp.where(arrived, 3 * stride, shorter))
        restart = arrived | strayed
        return _Search(
            unknowns=jnp.where(restart, anchor + slope * (power - anchor_power), moved),
            power=jnp.where(restart, power, now.power),
            tries=jnp.where(restart, 0, now.tries + 1),
            anchor=anchor,
            anchor_power=anchor_power,
            slope=slope,
            steps=now.steps + 1,
            outcome=jnp.select([found, hopeless], [Outcome.FOUND, Outcome.SINGULAR], now.outcome),
        )

    def searching(now: _Search) -> Array:
        hopeful = (now.steps < system.max_steps) & (now.power - now.anchor_power > _SHORTEST_STRIDE)
        return (now.outcome == Outcome.OUT_OF_STEPS) & hopeful

    zeros, zero, none = jnp.zeros(system.size), jnp.zeros(()), jnp.zeros((), int)
    start = _Search(
        system.first_guess(point),
        zero + 1,
        none,
        zeros,
        zero,
        zeros,
        none,
        none + Outcome.OUT_OF_STEPS,
    )
    end = jax.lax.while_loop(searching, advance, start)
    unstable = (end.outcome == Outcome.FOUND) & ~(system.growth(end.unknowns, point) < _NEUTRAL)
    return end.unknowns, jnp.where(unstable, Outcome.UNSTABLE, end.outcome)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_function_of_point(system: Equations, root: Array, point: Point) -> Array:
    """``root`` itself, but with the derivatives that the implicit function theorem gives it."""
    return root


@as_function_of_point.defjvp
def _implicit_derivative(
    system: Equations, primals: tuple[Array, Point], tangents: tuple[Array, Point]
) -> tuple[Array, Array]:
    point = primals[1]
    root = as_function_of_point(system, *primals)  # so that this rule can be differentiated too
    if system.size == 0:
        return root, root
    _, push = jax.jvp(lambda p: system.residual(root, p)[0], (point,), (tangents[1],))
    return root, -system.linearise(root, point).solve(push)
