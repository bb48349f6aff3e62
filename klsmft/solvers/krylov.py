"""Linear equations that are too large for their matrix to be stored.

The GMRES of JAX and of Lineax orthogonalise against their whole basis at every step, used or not.
That rules out the long bases that slow modes need, so this one touches only the part in use.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Linear = Callable[[Array], Array]

_LONGEST_BASIS = 400
_BASIS_ENTRIES = 2.5e8
_RESTARTS = 6


def basis_length(size: int) -> int:
    """The number of vectors that GMRES keeps."""
    return min(size + 1, _LONGEST_BASIS, max(int(_BASIS_ENTRIES) // size, 60))


def solve_iteratively(
    apply: Linear,
    target: Array,
    precondition: Linear = lambda x: x,
    tolerance: float | Array = 1e-12,
) -> Array:
    """x with ``apply(x) = target``, by GMRES; NaN if it is not reached. Differentiable.

    After preconditioning, ``apply`` must be of order one.
    """

    def transposed(vector: Array) -> Array:
        return jax.linear_transpose(precondition, target)(vector)[0]

    return jax.lax.custom_linear_solve(
        apply,
        target,
        solve=lambda f, b: precondition(_gmres(lambda y: f(precondition(y)), b, tolerance)),
        transpose_solve=lambda f, b: transposed(_gmres(lambda y: f(transposed(y)), b, tolerance)),
    )


class _Arnoldi(NamedTuple):
    steps: Array
    basis: Array
    rotation: Array
    """The unitary matrix that makes the projected operator triangular."""
    triangle: Array
    residual: Array


def _gmres(apply: Linear, target: Array, tolerance: float | Array) -> Array:
    """Restarted GMRES: minimise |b - A x| over the span of b, A b, A² b, and so on.

    The residual is carried along, so that ``apply`` is compiled only once.
    """
    length, dtype = basis_length(target.size), target.dtype
    places = jnp.arange(length)
    largest = abs(target).max()
    scale = jnp.where(largest > 0, largest, 1)
    goal = tolerance * jnp.linalg.norm(target / scale)

    def extend(now: _Arnoldi) -> _Arnoldi:
        k = now.steps
        vector, overlaps = _orthogonalised(apply(now.basis[k]), now.basis, k + 1)
        norm = jnp.linalg.norm(vector)
        column = now.rotation @ overlaps
        diagonal = jnp.hypot(abs(column[k]), norm)
        cos, sin = column[k] / diagonal, norm / diagonal
        rows = jax.lax.dynamic_slice_in_dim(now.rotation, k, 2)
        rows = jnp.array([[cos.conj(), sin], [-sin, cos]]) @ rows
        return _Arnoldi(
            steps=k + 1,
            basis=now.basis.at[k + 1].set(vector / jnp.where(norm > 0, norm, 1)),
            rotation=jax.lax.dynamic_update_slice_in_dim(now.rotation, rows, k, 0),
            triangle=now.triangle.at[:, k].set(jnp.where(places == k, diagonal, column)),
            residual=now.residual * sin,
        )

    def cycle(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, solution, residual = state
        norm, identity = jnp.linalg.norm(residual), jnp.eye(length, dtype=dtype)
        basis = jnp.zeros((length, target.size), dtype).at[0].set(residual / norm)
        end = jax.lax.while_loop(
            lambda now: (now.residual > goal) & (now.steps < length - 1),
            extend,
            _Arnoldi(jnp.array(0), basis, identity, identity, norm),
        )
        rotated = norm * end.rotation[:, 0]
        weights = jax.scipy.linalg.solve_triangular(end.triangle, rotated * (places < end.steps))
        left_over = end.rotation[end.steps].conj() * rotated[end.steps]
        step, residual = jnp.stack([weights, left_over]) @ end.basis
        singular = abs(jnp.diagonal(end.triangle)).min() < 1e-14  # the residual is then round-off
        return count + 1, solution + step, jnp.where(singular, jnp.nan, residual)

    _, solution, residual = jax.lax.while_loop(
        lambda state: (jnp.linalg.norm(state[2]) > 1.01 * goal) & (state[0] < _RESTARTS),
        cycle,
        (jnp.array(0), jnp.zeros_like(target), target / scale),
    )
    return jnp.where(jnp.linalg.norm(residual) <= 1.01 * goal, solution * scale, jnp.nan)


def _orthogonalised(vector: Array, basis: Array, count: Array) -> tuple[Array, Array]:
    """The part of ``vector`` outside the first ``count`` rows, and its overlaps with them."""

    def remove(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        overlap = jnp.vdot(basis[index], state[0])
        return state[0] - overlap * basis[index], state[1].at[index].set(overlap)

    return jax.lax.fori_loop(0, count, remove, (vector, jnp.zeros(len(basis), vector.dtype)))
