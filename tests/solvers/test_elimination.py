"""The growth of a matrix's powers, against NumPy's eigenvalues."""

import jax
import numpy as np
import pytest

from klsmft.solvers.elimination import log_spectral_radius


def test_it_is_the_largest_eigenvalue_however_the_matrix_is_scaled():
    random = np.random.default_rng(0)
    matrices = random.normal(size=(50, 6, 6))
    scales = 10.0 ** random.uniform(-6, 6, (50, 6, 1))
    found = jax.vmap(log_spectral_radius)(scales * matrices / scales.swapaxes(1, 2))
    assert found == pytest.approx(np.log(abs(np.linalg.eigvals(matrices)).max(-1)), abs=1e-7)


def test_a_neutral_mode_does_not_grow_even_if_it_drives_another():
    assert abs(log_spectral_radius(np.array([[1.0, 50.0], [0.0, 1.0]]))) < 1e-7
