"""The plots hold the numbers that they were given, on the axes that they were given."""

import io
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure
from samples import DATA

import klsmft as km

STORED = DATA / "sweep-format-1.nc"


@pytest.fixture
def results():
    """n = 2, 4; E = 1, 3, inf; density = 0.3, 0.5; simulated on 12 sites."""
    return km.load_sweep(STORED)


@pytest.fixture
def ax():
    return Figure().subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def curves(ax):
    return [line for line in ax.lines if line.get_linestyle() != "None"]


def test_theory_is_lines_and_simulation_points_with_errors(results, ax):
    assert km.plot_flux(results, "density", ax=ax) is ax
    assert legend(ax) == ["E = 1", "E = 3", "E = ∞", "n = 2", "n = 4", "simulation"]
    assert ax.get_title() == "KLS: J = −1, T = 0.5"
    lines = curves(ax)
    assert [line.get_linestyle() for line in lines] == ["--", "-"] * 3
    assert np.array_equal(lines[3].get_ydata(), results.flux.sel(n=4, E=3))
    points, _, (bars,) = ax.containers[1]
    assert points.get_color() == lines[3].get_color() != lines[0].get_color()
    assert list(points.get_xdata()) == pytest.approx([4 / 12, 0.5])  # where it was measured
    assert np.array_equal(points.get_ydata(), results.simulated_flux.sel(E=3))
    lengths = [np.ptp(bar[:, 1]) for bar in bars.get_segments()]
    assert lengths == pytest.approx(2 * results.simulated_flux_error.sel(E=3).values)


def test_any_variable_against_any_parameter_in_order(results, ax):
    backwards = results.sel(density=0.3, n=4).isel(E=[2, 1, 0])
    with pytest.warns(UserWarning, match="leaves out infinite E"):
        km.plot_flux(backwards, variable="dflux_dT", ax=ax)
    (line,) = ax.lines
    assert line.get_xdata().tolist() == [1, 3]
    assert line.get_ydata()[1] == pytest.approx(0.0285774, abs=1e-6)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("E", "∂F/∂T")


def test_theory_and_simulation_from_two_sweeps_share_colours_and_legend(results, ax):
    km.plot_flux(results[["flux"]].sel(n=4), "density", ax=ax)
    km.plot_flux(results[["simulated_flux", "simulated_flux_error"]], "density", ax=ax)
    assert legend(ax) == ["E = 1", "E = 3", "E = ∞", "n = 4", "simulation"]
    assert [c.get_color() for c in curves(ax)] == [c[0].get_color() for c in ax.containers]


def test_gaps(results, ax):
    point = results.sel(E=3, density=0.5)
    km.plot_gaps(point, ax=ax)
    assert np.array_equal(curves(ax)[0].get_ydata(), point.gap_distribution.sel(n=2))
    assert np.array_equal(ax.containers[0][0].get_ydata(), point.simulated_gap_distribution)


def test_heat_map_puts_each_axis_where_it_is_asked_for(results, ax):
    finite = results.sel(E=[1, 3])
    km.plot_heat_map(finite, "E", ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("E", "density c")
    assert np.array_equal(ax.collections[0].get_array(), finite.flux.sel(n=4).values.T)
    assert "n = 4" in ax.get_title()


def test_convergence_shows_the_limit_or_the_simulation(results, ax):
    limit = SimpleNamespace(sizes=(2, 3, 4), fluxes=np.array([3, 2, 1.5]), flux=km.Estimate(1, 0.1))
    km.plot_convergence(limit, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[2, 3], [3, 2], [4, 1.5]]
    assert (ax.patches[0].get_y(), ax.patches[0].get_height()) == pytest.approx((0.9, 0.2))
    point = results.sel(E=3, density=0.5)
    other = km.plot_convergence(point, ax=Figure().subplots())
    assert other.lines[1].get_ydata()[0] == point.simulated_flux
    assert legend(other) == ["n-cluster theory", "simulation"]


def test_a_name_is_text_and_not_mathematics(results, ax):
    km.plot_flux(results.assign_attrs(model_name=r"$\nonsense{$"), "density", ax=ax)
    ax.figure.savefig(io.BytesIO(), format="png", dpi=20)
    assert ax.get_title().startswith(r"\$\nonsense{\$")


def test_genes_go_by_their_names():
    def new():
        return Figure().subplots()

    genes = {"sox2": km.PerSite([1, 2, 1]), "lacZ": km.PerSite([2, 1, 3, 1])}
    results = km.sweep(km.TASEP(alpha=[0.1, 0.2, 0.3]), 1, parameters={"q": genes})
    assert legend(km.plot_flux(results, ax=new())) == ["q: sox2", "q: lacZ", "n = 1"]
    assert "q: lacZ" in km.plot_flux(results.sel(q=1), ax=new()).get_title()
    along = km.plot_flux(results.isel(q=[1, 0]), "q", ax=new()).xaxis
    for ruler in (along, km.plot_heat_map(results, "alpha", "q", ax=new()).yaxis):
        assert [text.get_text() for text in ruler.get_ticklabels()] == ["sox2", "lacZ"]
        assert list(ruler.get_ticklocs()) == [0, 1]


def test_a_long_title_stays_on_the_figure(results):
    name = "Nagel-Schreckenberg traffic on a road with a rather long description of its own"
    model = km.Model({"10 -> 01": 1}, name=name, update="parallel")
    run = km.simulate(model, 8, initial="10000000", times=range(5), replicas=1)
    results = results.assign_attrs(model_name=name).sel(E=[1, 3])
    plots = [(km.plot_space_time, run), (km.plot_snapshot, run)]
    for plot, drawn in [*plots, (km.plot_flux, results), (km.plot_heat_map, results)]:
        figure = Figure(layout="constrained")
        title = plot(drawn, ax=figure.subplots()).title
        figure.draw_without_rendering()
        assert name in title.get_text()
        assert all(figure.bbox.contains(*corner) for corner in title.get_window_extent().corners())


def test_a_title_names_the_reservoirs_and_not_their_rates(ax):
    model = km.with_reservoirs(km.TASEP(q=1), 0.2, 0.1)
    km.plot_flux(km.sweep(model, 1, parameters={"q": [1, 2]}, size=5), ax=ax)
    assert ax.get_title() == model.name


def test_space_time_and_snapshot_follow_a_lone_car(ax):
    run = km.simulate(km.NagelSchreckenberg(p=0), 8, initial="10000000", times=range(5), replicas=1)
    km.plot_space_time(run, ax=ax)
    assert np.array_equal(ax.images[0].get_array(), np.eye(5, 8))
    assert ax.get_ylim() == (4.5, -0.5)
    last = km.plot_snapshot(run, ax=Figure().subplots()).images[0].get_array()
    assert last.tolist() == [[0, 0, 0, 0, 1, 0, 0, 0]]
    with pytest.raises(km.InputError, match="replica"):
        km.plot_snapshot(run, 1, ax=ax)


@pytest.mark.parametrize(
    ("draw", "complaint"),
    [
        (lambda r: km.plot_flux(r, "T"), r"unknown axis 'T'.*E, density"),
        (lambda r: km.plot_flux(r, variable="flx"), "did you mean 'flux'"),
        (lambda r: km.plot_flux(r.sel(E=3, density=0.5)), "several values"),
        (lambda r: km.plot_flux(r.flux), "Dataset"),
        (lambda r: km.plot_gaps(r[["flux"]]), "gaps=20"),
        (lambda r: km.plot_heat_map(r.sel(E=3)), "exactly two axes"),
        (lambda r: km.plot_convergence(r), "one point"),
        (lambda r: km.plot_snapshot(r), "result of simulate"),
    ],
)
def test_what_cannot_be_drawn_is_explained(results, draw, complaint):
    with pytest.raises(km.InputError, match=complaint):
        draw(results)
