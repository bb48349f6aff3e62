"""Reservoirs, and the extremal-current principle."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import klsmft as km

KLS = km.KLS(J=-1, E=3, T=0.5)


@pytest.mark.slow
def test_kls_between_reservoirs():
    state = km.solve(km.with_reservoirs(KLS, left=[0.42, 0.45], right=[0.58, 0.2]), 4, size=200)
    assert abs(state.flux[0] - 0.159666) < 5e-7 and abs(state.flux[1] - 0.18307) < 5e-6
    assert_allclose(np.asarray(state.density_profile)[:, 99:101].mean(1), [0.5, 0.332], atol=1e-3)


@pytest.mark.parametrize(
    ("model", "n", "density"),
    [
        (KLS, 2, 0.3),
        (km.TASEP(1, width=3), 3, 0.1),
        (km.Model({"1*0 -> 0*1": 1, "10 -> 01": 0.5, "01 -> 10": 0.2}), 2, 0.3),
        pytest.param(km.example_model("two-species"), 2, (0.2, 0.1), marks=pytest.mark.slow),
    ],
)
def test_equal_reservoirs_leave_the_uniform_state(model, n, density):
    chain = km.solve(km.with_reservoirs(model, density, density), n, size=12)
    assert_allclose(chain.density_profile, np.sum(density), rtol=1e-6)
    assert_allclose(chain.flux_profile, float(km.solve(model, n, density).flux), rtol=1e-6)


def test_an_empty_or_a_full_reservoir():
    chain = km.with_reservoirs(km.TASEP(1.0), left=[0.2, 1, 0, 0], right=[0, 0.8, 0, 0.3])
    state = km.solve(chain, 2, size=20)
    assert_allclose(state.flux, [0.16, 0.16, 0, 0], rtol=1e-5)
    assert not np.any(state.density[2:])


@pytest.mark.parametrize(
    ("model", "edge", "beside"),
    [
        (KLS, [0, 1], [1e-13, 1 - 1e-13]),
        (km.TASEP(1, width=3), [0, 1 / 3], [1e-9, 1 / 3 - 1e-9]),
        pytest.param(km.KLS(-1, 3, 0), 0.3, None, marks=pytest.mark.slow),
        pytest.param(
            km.example_model("two-species"), (0.4, 0), (0.4, 1e-9), marks=pytest.mark.slow
        ),
    ],
)
def test_end_rates_are_their_limits_where_a_pattern_never_occurs(model, edge, beside):
    near = (model.replace(T=0.02), edge, edge) if beside is None else (model, beside, beside)
    found, limit = km.with_reservoirs(model, edge, edge), km.with_reservoirs(*near)
    for name in found.parameters.keys() - model.parameters.keys():
        assert_allclose(found.parameters[name], limit.parameters[name], atol=1e-6, err_msg=name)


@pytest.mark.parametrize("n", [12, 20])
def test_too_many_end_rules_are_refused_before_anything_is_solved(n):
    with pytest.raises(km.TooLargeError, match="take a smaller n"):
        km.with_reservoirs(km.KLS(), 0.2, 0.3, n=n)


def test_the_phases_of_the_tasep():
    diagram = km.phase_diagram(km.TASEP(1), 1, left=[0.2, 0.9], right=[0.3, 0.8, 0.9])
    assert_allclose(diagram.flux, [[0.16, 0.16, 0.09], [0.25, 0.16, 0.09]])
    assert_allclose(diagram.density, [[0.2, 0.2, 0.9], [0.5, 0.8, 0.9]])
    assert_allclose(diagram.coexisting_density, [[np.nan, 0.8, np.nan], [np.nan] * 3])
    assert diagram.phase.values.tolist() == [
        ["low density", "low density", "high density"],
        ["maximal current", "high density", "high density"],
    ]


def test_two_humps_give_seven_phases():
    diagram = km.phase_diagram(KLS, 4)
    assert len(set(diagram.phase.values.ravel())) == 7
    point = diagram.sel(left=0.42, right=0.58, method="nearest")
    assert point.phase == "minimal current" and point.flux == pytest.approx(0.16008452)
    legend = km.plot_phases(diagram).get_legend()
    assert "minimal current" in [text.get_text() for text in legend.get_texts()]


@pytest.mark.slow
def test_wide_particles_have_their_maximum_lower():
    point = km.phase_diagram(km.TASEP(1, width=4), 4, left=0.24, right=0.01)
    assert [point.flux, point.density] == pytest.approx([1 / 9, 1 / 6])
