"""Known answers for models other than KLS, from the same engine."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klsmft as km

C = np.array([0.1, 0.3, 0.5, 0.8])


@pytest.mark.parametrize("n", [2, 3])
def test_kls_rates_with_an_ising_steady_state(n):
    epsilon, delta, s = 0.5, 0.2, 4 * C * (1 - C)
    root = (1 + np.sqrt((2 * C - 1) ** 2 + s * (1 - epsilon) / (1 + epsilon))) / np.sqrt(s)
    expected = (root * (1 + delta * (1 - 2 * C)) - epsilon * np.sqrt(s)) / root**3
    flux = km.solve(km.example_model("solvable-kls"), n, density=C).flux
    assert_allclose(flux, expected, atol=1e-12, rtol=0)
    assert flux[1] == pytest.approx(0.2512405778, abs=1e-10)


@pytest.mark.rounding
@pytest.mark.slow
def test_nagel_schreckenberg():
    p = np.array([1e-5, 0.1, 0.25, 0.9, 1])[:, None]
    # Without dawdling, half filling is a critical point, which is only approached.
    steady = km.solve(km.NagelSchreckenberg(0 * p), 2, density=C)
    assert_allclose(steady.flux[0], [0.1, 0.3, 0.5, 0.2], atol=1e-12)
    exact = (1 - np.sqrt(1 - 4 * (1 - p) * C * (1 - C))) / 2
    one, two, three = (km.solve(km.NagelSchreckenberg(p), n, density=C) for n in (1, 2, 3))
    assert_allclose(one.flux, (1 - p) * C * (1 - C), atol=1e-14)
    assert (one.flux < exact)[:-1].all()
    assert_allclose([two.flux, three.flux], [exact, exact], atol=1e-11, rtol=0)
    ising = km.solve(km.KLS(J=np.log(0.25) / 4, E=0, T=1), 2, density=C)  # eq-28
    assert_allclose(two.gap_distribution(10)[2], ising.gap_distribution(10), atol=1e-13)


@pytest.mark.parametrize(
    ("n", "density"),
    [(2, 0.666666667), (3, 0.636363636), pytest.param(4, 0.622568313, marks=pytest.mark.slow)],
)
def test_contact_process(n, density):
    state = km.solve(km.example_model("contact-process").replace({"lambda": [4, 1.5]}), n)
    assert state.density[0] == pytest.approx(density, abs=1e-9)
    assert state.density[1] == 0


@pytest.mark.rounding
@pytest.mark.slow
def test_every_rate_below_the_threshold_reaches_the_absorbing_state():
    model = km.example_model("contact-process").replace({"lambda": np.linspace(0, 2, 41)})
    assert (km.solve(model, 3).density == 0).all()


@pytest.mark.slow
def test_gradient_of_a_state_found_by_relaxation():
    def density(rate):
        return km.solve(km.example_model("contact-process").replace({"lambda": rate}), 2).density

    assert jax.grad(density)(4.0) == pytest.approx(1 / 9, abs=1e-8)  # of (λ - 2)/(λ - 1)


@pytest.mark.rounding
@pytest.mark.slow
def test_facilitated_tasep_freezes_where_its_dynamics_takes_it():
    c = np.array([0.3, 0.7])
    state = km.solve(km.example_model("facilitated-tasep"), 3, density=c)
    assert_allclose(state.flux, [0, 0.3 * 0.4 / 0.7], atol=1e-9)
    assert state.probability("11")[0] == 0


@pytest.mark.slow
def test_the_frozen_state_remembers_the_path():
    """Dimers that land at random leave h e^{-2h} of the sites empty, from a share h of holes."""
    state = km.solve(km.Model({"00 -> 11": 1}), 2)
    assert state.density == pytest.approx(1 - 0.5 * np.exp(-1), abs=1e-9)


def test_attachment_and_detachment():
    state = km.solve(km.example_model("langmuir-tasep"), 2)
    assert_allclose([state.density, state.flux], [0.25, 0.25 * 0.75], atol=1e-9)


def test_two_species():
    """With overtaking at the difference of the speeds, the sites are independent."""
    model = km.example_model("two-species").replace(overtake=0.6)
    state = km.solve(model, 2, density=(0.2, 0.3))
    assert_allclose(state.species_density, [0.2, 0.3])
    assert_allclose(state.species_flux, [0.2 * (0.5 + 0.6 * 0.3), 0.3 * (0.4 * 0.5 - 0.6 * 0.2)])
    assert state.probability("102") == pytest.approx(0.2 * 0.5 * 0.3)


def test_longer_hops_rates_above_one_and_awkward_names():
    values = {"E": 3.0, "lambda": 2.0, "c": 0.5, "ε": 1.0}
    model = km.Model({"10 -> 01": "E * ε", "1*0 -> 0*1": "lambda * c"}, values)
    assert_allclose(km.solve(model, 2, density=C).flux, (3 + 2) * C * (1 - C), rtol=1e-12)


def test_kls_as_a_model_file(tmp_path):
    lines = ["[parameters]", "J = -1", "E = 3", "T = 0.5", "[rules]"]
    for a, b in ("00", "01", "10", "11"):
        cost = f"4*J*({a} - {b}) - E"
        lines.append(f'"{a}10{b} -> {a}01{b}" = "min(1, exp(-({cost})/T))"')
        lines.append(f'"{a}01{b} -> {a}10{b}" = "min(1, exp(({cost})/T))"')
    (tmp_path / "kls.toml").write_text("\n".join(lines))
    flux = km.solve(km.load_model(tmp_path / "kls.toml"), 4, density=0.5).flux
    assert flux == pytest.approx(0.16008451981, abs=1e-11)


@pytest.mark.slow
def test_a_negative_rate_under_jit_is_marked():
    def solved(attach):
        model = km.example_model("langmuir-tasep").replace(attach=attach)
        return km.solve(model, 1, on_failure="mark")

    state = jax.jit(solved)(np.array([0.1, -0.1]))
    assert state.converged.tolist() == [True, False]
    assert_allclose(state.density, [0.25, np.nan], atol=1e-9)
