"""Newton's method with continuation in the rates, and the derivatives of its root.

Optimistix's root finders were not used: they have no continuation, which the stiff points need, and
they judge convergence by the step rather than by the balance of each pattern.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.solvers.failure import Outcome

MAX_IMBALANCE = 1e-7
"""The largest |log(gain / loss)| that counts as converged. One last step then squares it."""

_NEUTRAL = 1e-5
"""A growth rate below this may be the round-off of a zero."""
_MAX_ON_PATH = 0.5
"""As `MAX_IMBALANCE`, for the intermediate roots of the continuation."""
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
    """Whether the flow out of a likely state underflows, so that this form cannot solve it."""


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
    anchor: Array
    slope: Array
    anchor_power: Any = np.float64(0)
    """The last root on the path, its d(unknowns)/d(power), and its power."""
    tries: Any = np.int64(0)
    steps: Any = np.int64(0)
    """The number of Newton's steps at this power, and the number in all."""
    outcome: Any = np.int64(Outcome.OUT_OF_STEPS)
    """It is `Outcome.OUT_OF_STEPS` until the search ends."""


def find_root(
    system: Equations, point: Point, guess: Array | None = None, rough: Any = False
) -> tuple[Array, Array]:
    """The steady state's unknowns, and the `Outcome`. Not differentiable.

    Newton's method, u ← u - J⁻¹ f(u), is tried on the problem itself first. If it does not
    converge, each rate r is replaced by r^s, and the root is followed from s = 0 (infinite
    temperature) to 1. In logarithms that path is nearly straight, so each guess is extrapolated
    linearly. The stride in s is tripled after a success, and quartered after a failure.

    A ``guess`` other than 0 picks one of several roots. That root may not exist at a small s, so s
    is then only halved until the path has its first point, and each try may take longer. If
    ``rough``, the search ends as soon as the path seems to, as at a fold.
    """
    point = jax.lax.stop_gradient(point)
    if system.size == 0:
        return jnp.zeros(0), jnp.array(Outcome.FOUND)
    log_range = abs(point.log_rates).max()
    shortest = jnp.where(rough, jnp.minimum(0.25 / log_range, 0.05), _SHORTEST_STRIDE)

    def advance(now: _Search) -> _Search:
        softened = point._replace(log_rates=now.power * point.log_rates)
        step, imbalance, regular, frozen = system.newton_step(now.unknowns, softened)
        length = abs(step).max()
        stride = now.power - now.anchor_power
        moved = now.unknowns + step * jnp.minimum(1, system.longest_step / length)

        singular = frozen | (imbalance < 1e-3) & ~regular
        found = (now.power == 1) & (imbalance < MAX_IMBALANCE) & (length < 1e-6) & ~singular
        arrived = (now.power < 1) & (imbalance < _MAX_ON_PATH) & (length < 2)
        patience = system.patience * (1 if guess is None else 1 + 4 * guess.any())
        diverged = ~found & ~arrived & (~jnp.isfinite(length) | (now.tries >= patience))

        anchor = jnp.where(arrived, moved, now.anchor)
        anchor_power = jnp.where(arrived, now.power, now.anchor_power)
        slope = jnp.where(arrived, (moved - now.anchor) / stride, now.slope)
        shorter = jnp.where(anchor_power > 0, stride / 4, jnp.minimum(stride / 4, 4 / log_range))
        if guess is not None:
            shorter = jnp.where(guess.any() & (anchor_power == 0), stride / 2, shorter)
        power = jnp.minimum(1, anchor_power + jnp.where(arrived, 3 * stride, shorter))
        restart = arrived | diverged
        return _Search(
            unknowns=jnp.where(restart, anchor + slope * (power - anchor_power), moved),
            power=jnp.where(restart, power, now.power),
            tries=jnp.where(restart, 0, now.tries + 1),
            anchor=anchor,
            anchor_power=anchor_power,
            slope=slope,
            steps=now.steps + 1,
            outcome=jnp.select([found, singular], [Outcome.FOUND, Outcome.SINGULAR], now.outcome),
        )

    def searching(now: _Search) -> Array:
        hopeful = (now.steps < system.max_steps) & (
            (now.power - now.anchor_power > shortest) | rough & (now.power == 1)
        )
        return (now.outcome == Outcome.OUT_OF_STEPS) & hopeful

    zeros = jnp.zeros(system.size)
    first, anchor = (system.first_guess(point), zeros) if guess is None else (guess, guess)
    start = _Search(first, power=jnp.ones(()), anchor=anchor, slope=zeros)
    end = jax.lax.while_loop(searching, advance, start)
    unstable = (end.outcome == Outcome.FOUND) & ~(system.growth(end.unknowns, point) < _NEUTRAL)
    return end.unknowns, jnp.where(unstable, Outcome.UNSTABLE, end.outcome)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_function_of_point(system: Equations, root: Array, point: Point) -> Array:
    """``root`` itself, but with the derivative δu = -J⁻¹ (∂f/∂point) δpoint."""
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
