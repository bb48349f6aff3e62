"""Most tests spend their time compiling, so `make test` turns JAX's optimisations off."""

import jax
import pytest


@pytest.fixture
def optimised():
    """Turn them on again, for a test that spends its time calculating."""
    earlier = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", earlier)
