"""The stiff integrator, on a random walk whose master equation is solved by its exponential."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import expm

from klsmft.solvers.stepping import Stalled, implicit_steps, values_at

RATES = np.random.default_rng(0).uniform(0.5, 2, 12)
HOPS = np.roll(np.eye(12), 1, axis=0) + 0.3 * np.roll(np.eye(12), -1, axis=0) - 1.3 * np.eye(12)
GENERATOR = sparse.csr_array(HOPS * RATES)
STEADY = 1 / RATES / (1 / RATES).sum()


def walk(start, times, max_steps):
    equations = lambda _, p: GENERATOR @ p, lambda *_: GENERATOR
    steps = implicit_steps(*equations, start, times[-1], 1e-12, max_steps)
    return values_at(steps, start, np.array(times))[0]


def test_a_walk_from_one_site():
    times, start = [0, 0.5, 3, 40], np.eye(12)[0]
    expected = [expm(GENERATOR.toarray() * time) @ start for time in times]
    assert_allclose(walk(start, times, 2000), expected, atol=1e-8)
    with pytest.raises(Stalled):
        walk(start, times, 10)


@pytest.mark.parametrize("total", [1, 0.3, 0.7, 3])
def test_round_off_at_rest_does_not_shorten_the_steps(total):
    """SciPy's BDF by itself takes many hundreds of steps here."""
    assert_allclose(walk(total * STEADY, [1e6], 100), [total * STEADY], rtol=1e-8)
