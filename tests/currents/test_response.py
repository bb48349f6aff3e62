"""The response to a parameter that oscillates."""

import numpy as np
import pytest

import klsmft as km

TRACK = km.TASEP(q=1, alpha=0.3, beta=0.7)
CARS = km.Model(
    {"|0 -> |1": "alpha", "10 -> 01": 0.7, "1| -> 0|": 0.8}, {"alpha": 0.3}, update="parallel"
)


@pytest.mark.slow
def test_the_plaquettes_of_the_square_lattice():
    gas = km.KLS(J=-1, E=0, T=3.4, dim=2)
    found = km.frequency_response(gas, (2, 2), "E", omega=[0, 1, 10, np.inf], density=0.5)
    expected = [0.0392701, 0.0393016 + 0.0001759j, 0.0400425 + 0.0004311j, 0.0402832]
    assert found == pytest.approx(expected, abs=7e-8)


@pytest.mark.parametrize(
    ("model", "n", "name", "where"),
    [
        (TRACK, 3, "alpha", {"size": 30}),
        (km.TASEP(km.PerSite([1, 2, 0.5, 1, 1]), 0.3, 0.7, width=2), 3, "q", {}),
        (km.KLS(J=[-1, 1], E=3, T=[0.5, 0.15]), 4, "T", {"density": 0.4}),
        (CARS, 2, "alpha", {"size": 8}),
    ],
)
def test_slow_driving_gives_the_gradient(model, n, name, where):
    gradient = np.asarray(km.flux_gradient(model, n, **where).parameters[name])
    at_zero, slow = (km.frequency_response(model, n, name, w, **where) for w in (0, 1e-22))
    assert (at_zero == gradient).all() and slow == pytest.approx(gradient, 1e-7, 0)


@pytest.mark.parametrize(
    ("model", "n", "name", "where", "period"),
    [
        (TRACK, 2, "alpha", {"size": 10}, 20),
        (CARS, 2, "alpha", {"size": 6}, 32),
        pytest.param(km.KLS(-1, 1, 2), 4, "T", {"density": 0.4}, 3, marks=pytest.mark.slow),
    ],
)
def test_it_is_what_evolve_finds_under_a_weak_schedule(model, n, name, where, period):
    phases = np.arange(32) / 32
    cosine = model.parameters[name] + 1e-4 * np.cos(2 * np.pi * phases)
    weak = km.Schedule(dict(zip(period * phases, cosine, strict=True)), period, interpolate=True)
    driven, size = model.replace({name: weak}), {"size": where.get("size")}
    fine = np.arange(period if model.update == "parallel" else 256)
    times = period * fine / len(fine)
    flux = km.evolve(driven, n, times=times, initial=km.solve(driven, n, **where), **size).flux
    wave = np.exp(-2j * np.pi * times / period)
    found = (np.asarray(flux) @ wave) / (weak(times) @ wave)
    assert found == pytest.approx(
        km.frequency_response(model, n, name, 2 * np.pi / period, **where), 1e-4
    )


def test_many_frequencies_at_once_are_those_one_by_one():
    omega = np.append(np.geomspace(1e-6, 1e4, 40), [-0.1, 0.1])
    together = km.frequency_response(TRACK, 2, "alpha", omega, size=150)
    alone = [km.frequency_response(TRACK, 2, "alpha", w, size=150) for w in omega[::5]]
    assert together[::5] == pytest.approx(alone, 1e-8, 1e-13)
    assert together[-2] == pytest.approx(together[-1].conjugate(), 1e-8)


def test_bad_requests():
    for arguments, words in (
        (("gamma", 1), "unknown parameter 'gamma'"),
        (([1, 2], "alpha"), "given by its name"),
        (("alpha", "fast"), "omega must be a real number"),
        (("alpha", np.nan), "got NaN"),
    ):
        with pytest.raises(km.InputError, match=words):
            km.frequency_response(TRACK, 2, *arguments, size=5)
    with pytest.raises(km.InputError, match="must be finite"):
        km.frequency_response(CARS, 2, "alpha", np.inf, size=5)
