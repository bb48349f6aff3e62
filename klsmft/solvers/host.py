"""Calculations in NumPy that can stand inside ``jit``, ``vmap`` and ``grad``."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from klsmft.models.values import array_module
from klsmft.progress import counted


class Differentiable(Protocol):
    """A calculation on one vector of inputs. It may be given its earlier result, to save time."""

    result: np.ndarray

    def push(self, change: np.ndarray) -> np.ndarray:
        """The Jacobian times a change of the inputs."""

    def pull(self, weights: np.ndarray) -> np.ndarray:
        """The gradient of ``weights @ result``."""


def at_each_point(function: Callable[[np.ndarray], np.ndarray], size: int, inputs: Any) -> Any:
    """Map a function from ``[..., input]`` to ``[..., size]``, without derivatives."""

    def run(inputs: np.ndarray) -> np.ndarray:
        points = np.asarray(inputs).reshape(-1, inputs.shape[-1])
        return np.reshape(
            list(map(function, counted("point by point", list(points)))), (*inputs.shape[:-1], size)
        )

    if array_module(inputs) is np:
        return run(inputs)
    shape = jax.ShapeDtypeStruct((*inputs.shape[:-1], size), np.float64)
    return jax.pure_callback(run, shape, inputs, vmap_method="broadcast_all")


def differentiable(calculate: Callable[..., Differentiable], size: int, inputs: Any) -> Any:
    """``calculate(point).result`` at each point, with first derivatives in either mode."""
    plainly = functools.partial(at_each_point, lambda point: calculate(point).result, size)
    if array_module(inputs) is np:
        return plainly(inputs)
    function = jax.custom_jvp(plainly)

    @function.defjvp
    def derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        result = function(*primals)

        def linear(method: str, like: Array, vector: Array) -> Array:
            shape = jax.ShapeDtypeStruct(like.shape, np.float64)
            apply = functools.partial(_applied, calculate, method)
            return jax.pure_callback(
                apply, shape, *primals, result, vector, vmap_method="expand_dims"
            )

        push = functools.partial(linear, "push", result)
        pull = functools.partial(linear, "pull", *primals)

        def both(pair: Array) -> Array:
            inputs, results = jnp.split(pair, [primals[0].shape[-1]], axis=-1)
            return jnp.concatenate([pull(results), push(inputs)], axis=-1)

        # JAX cannot transpose a callback, but takes a symmetric linear solve for its own transpose.
        pair = jnp.concatenate([*tangents, jnp.zeros_like(result)], axis=-1)
        pair = jax.lax.custom_linear_solve(both, pair, lambda _, x: both(x), symmetric=True)
        return result, pair[..., -size:]

    return function(inputs)


def _applied(calculate: Callable[..., Differentiable], method: str, *arrays: Any) -> np.ndarray:
    """Each point is calculated once, however many vectors ``vmap`` brings to it."""
    inputs, results, vectors = map(np.asarray, arrays)
    shape = np.broadcast_shapes(inputs.shape[:-1], vectors.shape[:-1])
    vectors = np.broadcast_to(vectors, (*shape, vectors.shape[-1]))
    owners = np.broadcast_to(np.arange(inputs[..., 0].size).reshape(inputs.shape[:-1]), shape)
    found = np.zeros((*shape, (results if method == "push" else inputs).shape[-1]))
    for number, at in enumerate(np.ndindex(inputs.shape[:-1])):
        if (own := (owners == number) & vectors.any(-1)).any():
            found[own] = list(
                map(getattr(calculate(inputs[at], results[at]), method), vectors[own])
            )
    return found
