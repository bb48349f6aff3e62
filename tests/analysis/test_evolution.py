"""The closed equations in time."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klsmft as km

KLS = km.KLS(J=-1, E=3, T=0.5)


def test_from_a_random_filling_to_the_steady_state():
    run = km.evolve(KLS, 4, density=0.5, times=[0, 1, 1e4])
    assert_allclose(run.flux[::2], [0.13314855921, 0.16008451981], atol=1e-9, rtol=0)
    assert_allclose(run.density, 0.5, atol=1e-12)
    assert run.probability("1100")[-1] == pytest.approx(0.02151136, abs=1e-8)


@pytest.mark.rounding
def test_stiff_rates():
    run = km.evolve(km.KLS(J=1, E=1, T=0.25), 4, density=0.3, times=[0, 1, 1e12])
    assert run.flux[-1] == pytest.approx(2.06857e-6, rel=1e-5)


@pytest.mark.slow
def test_it_follows_the_simulation():
    times = [0, 0.25, 0.5, 1, 2, 4]
    runs = [km.simulate(KLS, 4000, 0.5, times=times, replicas=256, seed=s) for s in range(4)]
    flux = np.mean([run.flux_series.value for run in runs], axis=0)
    error = np.linalg.norm([run.flux_series.error for run in runs], axis=0) / len(runs)

    def misses(n):
        return abs(km.evolve(KLS, n, density=0.5, times=times).flux - flux) / error

    assert misses(8).max() < 3.5
    assert misses(2).max() > 8  # the errors are small enough to tell a poor theory


@pytest.mark.slow
def test_deposition_of_dimers_and_its_gradient():
    """Holes decay as exp(2 e^{-qt} - 2) on an empty line (Flory), and pairs are exact."""
    times = np.array([0, 0.5, 2, 30])

    def holes(q, times):
        model = km.Model({"00 -> 11": "q"}, {"q": q})
        return 1 - km.evolve(model, 2, density=0, times=times).density

    decay = np.exp(-1.5 * times)
    expected = np.exp(2 * decay - 2)
    values, pull_back = jax.vjp(holes, 1.5, times)
    by_rate, by_time = pull_back(np.ones(4))
    assert_allclose(values, expected, atol=1e-8)
    assert_allclose(by_rate, -2 * (times * decay) @ expected, atol=1e-7)
    assert_allclose(by_time, -3 * decay * expected, atol=1e-7)


@pytest.mark.slow
def test_the_gradient_of_a_state_that_stays_at_rest():
    """The error control sees nothing happen, yet the response to a rate must be followed."""
    times = np.array([0.3, 2, 7, 100])

    def density(attach):
        model = km.Model({"0 -> 1": "attach", "1 -> 0": 1}, {"attach": attach})
        return km.evolve(model, 1, density=0.5, times=times).density

    assert_allclose(jax.jacfwd(density)(1.0), (1 - np.exp(-2 * times)) / 4, atol=1e-7)


def test_parallel_steps():
    run = km.evolve(km.NagelSchreckenberg(p=0.25), 2, density=0.5, times=[0, 1, 300])
    assert_allclose(run.flux[::2], [0.75 * 0.25, 0.25], atol=1e-12)
    with pytest.raises(ValueError, match="whole numbers"):
        km.evolve(km.NagelSchreckenberg(p=0.25), 2, density=0.5, times=[0.5])


def test_given_initial_states():
    before = km.solve(KLS.replace(E=0), 2, density=0.5)
    quench = km.evolve(KLS, 2, times=[0, 500], initial=before)
    assert quench.probability("10")[0] == pytest.approx(before.probability("10"))
    assert quench.flux[1] == pytest.approx(0.16349494923, abs=1e-9)
    listed = km.evolve(KLS, 2, times=[0, 3], initial={"10": 0.5, "01": 0.5})
    assert listed.flux[0] == pytest.approx(0.5 * (np.exp(-2) - np.exp(-14)))
    assert_allclose(km.evolve(KLS, 2, times=[0, 3], initial="01").flux, listed.flux)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"initial": {"10": 0.6, "01": 0.4}}, "inconsistent"),
        ({"initial": {"11": 0.6}}, "add up to 0.6"),
        ({"initial": {"11": 1.2, "00": -0.2}}, "-0.2"),
        ({"initial": {"110": 1}}, "not a state"),
        ({"initial": "12"}, "state 2"),
        ({"initial": "10", "density": 0.5}, "not both"),
        ({"density": 0.5, "times": [2, 1]}, "never decreases"),
        ({"density": 0.5, "times": [np.inf]}, "finite"),
    ],
)
def test_bad_input(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        km.evolve(KLS, 2, **{"times": [1], **options})
