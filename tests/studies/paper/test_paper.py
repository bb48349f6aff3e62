"""``klsmft paper``: its parameters, its files, and verdicts that follow from the numbers."""

import csv
import re
import shlex
import time
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import klsmft as km
from klsmft.cli import main
from klsmft.studies.paper import evidence, settling
from klsmft.studies.paper.calculation import plan_paper
from klsmft.studies.paper.figures import FIGURES, choose_figures
from klsmft.studies.paper.findings import CLAIMS, findings_of
from klsmft.studies.paper.panels import draw
from klsmft.studies.paper.protocol import FULL, QUICK
from klsmft.studies.sweep.batches import TheoryJob
from klsmft.studies.sweep.simulated import SimulationJob

SHORT = {"size": 400, "warmup": 3000, "sweeps": 3000, "replicas": 16}
OPTIONS = " ".join(f"--{name} {value}" for name, value in SHORT.items())
T_C = 2 / np.log(1 + np.sqrt(2))
FIELDS = [1, 2, 3, 4, 100]


def klsmft(line, folder):
    return main(["paper", *shlex.split(line), "--output", str(folder)])


def table(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def verdicts(number, sweeps):
    found = findings_of(FIGURES[number - 1], sweeps)
    return {each.claim.judge.__name__: each.verdict for each in found}


def stored(folder):
    return {path.stem: km.load_sweep(path) for path in (folder / "sweeps").iterdir()}


@pytest.fixture(scope="module")
def seven(tmp_path_factory):
    """Figure 7, really calculated."""
    folder = tmp_path_factory.mktemp("seven")
    assert klsmft(f"--figure fig-5 {OPTIONS}", folder) == 0
    return folder


@pytest.fixture(scope="module")
def all_tasep(tmp_path_factory):
    """The whole paper, in a world where every theory and every simulation gives the TASEP."""

    def tasep(job, c):
        found = {"flux": c * (1 - c), "forward_flux": c * (1 - c), "reverse_flux": 0 * c}
        if gaps := job.observables.gaps:
            found["gap_distribution"] = c[:, None] * (1 - c[:, None]) ** np.arange(gaps)
        if times := job.observables.headways:
            found["headway_distribution"] = c[:, None] * np.exp(-c[:, None] * times)
        if job.observables.patterns:
            found["probability"] = np.stack([c * (1 - c)] * len(job.observables.patterns), axis=-1)
        return found

    def solved(job, model, c, *_):
        return tasep(job, c) | {"status": np.full(c.shape, "ok")}

    def simulated(job, model, c, *_):
        found = {f"simulated_{name}": values for name, values in tasep(job, c).items()}
        errors = {f"{name}_error": 0 * values + 1e-6 for name, values in found.items()}
        return found | errors | {"simulation_status": np.full(c.shape, "ok")}

    folder = tmp_path_factory.mktemp("whole")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TheoryJob, "calculate", solved)
        patch.setattr(SimulationJob, "calculate", simulated)
        assert klsmft("", folder) == 0
    return SimpleNamespace(folder=folder, sweeps=stored(folder))


def test_figures_go_by_printed_number_and_by_label():
    labels = (
        "fig-1 fig-2 fig-3 fig-4 dhfig1 dhfig2 fig-5 fig-6 fig-7 figns convergence dip headways"
    )
    for number, label in enumerate(labels.split(), 1):
        for name in (label, label.upper(), str(number), f"figure-{number:02d}"):
            assert [figure.number for figure in choose_figures([name])] == [number]


def test_the_full_protocol_is_the_papers():
    runs = {"warmup": 10**4, "sweeps": 10**5, "replicas": 100}
    assert FULL.settings(1) == {"size": 10**4, **runs}
    assert FULL.settings(2) == {"size": 50, **runs}
    assert FULL.changed(seed=3).name == FULL.name != FULL.changed(replicas=99).name


CAPTIONS = {
    1: {"E": FIELDS, "T": 0.5, "n": 1},
    2: {"E": FIELDS, "T": 0.5, "n": 2},
    3: {"E": FIELDS, "density": 0.5, "n": 2},
    4: {"E": FIELDS, "density": 0.25, "n": 2},
    5: {"E": FIELDS, "density": 0.5, "T": 0.5, "n": 2},
    6: {"E": 4, "density": [0.1, 0.25, 0.5], "T": 0.5, "n": 2},
    8: {"E": [1, 4], "T": 1.5 * T_C, "n": [1, 2]},
    9: {"E": 1, "T": [1.25 * T_C, 1.5 * T_C], "n": [1, 2]},
}
PANELS = {number: [{"J": 1, **both}, {"J": -1, **both}] for number, both in CAPTIONS.items()} | {
    7: [{"J": -1, "E": 3, "T": 0.5, "n": [2, 4]}, {"J": -1, "E": 4, "density": 0.5, "n": [2, 4]}],
    10: [{"J": -1, "E": 0, "density": 0.5, "T": -4 / np.log([0.1, 0.25, 0.5]), "n": 2}],
}


@pytest.mark.parametrize("number", sorted(PANELS))
@pytest.mark.slow
def test_each_panel_has_the_parameters_of_its_caption(all_tasep, number):
    for panel, caption in zip(FIGURES[number - 1].panels, PANELS[number], strict=True):
        layers = panel.data(all_tasep.sweeps)
        theory, simulation = layers["theory"], layers["simulation"]
        for name, values in caption.items():
            for layer in [theory] if name == "n" else [theory, simulation]:
                np.testing.assert_allclose(layer[name].astype(float), values)
        # A simulated point without a theory at the very same value would drop out of the claims.
        assert np.isin(simulation[panel.x], theory[panel.x]).all()
        assert ("dim = 2" in simulation.attrs["model"]) == (number in (8, 9))


@pytest.mark.slow
def test_the_whole_paper_is_one_page_with_its_files(all_tasep):
    page = (all_tasep.folder / "report.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png;base64,') == page.count("src=") == 13
    assert len(re.findall(r'<td class="(holds|fails|open)"', page)) == len(CLAIMS)
    linked = set(re.findall(r'href="([^#"]+)"', page))
    assert linked == {path.name for path in all_tasep.folder.glob("*.*")} - {"report.html"}
    assert {f"figure-{number:02d}.pdf" for number in range(1, 14)} < linked
    assert {each.figure for each in CLAIMS} == set(range(1, 14))


@pytest.mark.slow
def test_the_appendices_are_derived(all_tasep):
    for number, size, longest, count in ((41, 2, 4, 1), (42, 3, 5, 1), (43, 4, 6, 16)):
        source = (all_tasep.folder / f"equation-{number}.tex").read_text()
        assert r"\begin{document}" in source
        assert len(re.findall(rf"dP_\{{?{size}", source)) == count
        assert max(map(int, re.findall(r"P_\{?(\d)", source))) == longest


@pytest.mark.slow
def test_in_another_world_the_verdicts_are_other(all_tasep):
    found = {k: v for n in range(1, 14) for k, v in verdicts(n, all_tasep.sweeps).items()}
    for name in ("free_gas_is_tasep", "pair_under_attraction", "four_is_nearly_exact"):
        assert found[name] is True
    for name in ("dip_under_repulsion", "likeliest_gap", "depinning", "pair_misses_the_dip"):
        assert found[name] is False
    for name in ("repulsion_flows_better", "theories_bracket", "four_is_exact"):
        assert found[name] is None


@pytest.mark.slow
def test_a_flux_that_changes_with_the_cluster_refutes_exactness(all_tasep):
    theory = all_tasep.sweeps["convergence"]
    changing = {"convergence": theory.assign(flux=theory.flux + 0.1 / theory["n"] ** 2)}
    assert set(verdicts(11, all_tasep.sweeps | changing).values()) == {False}


@pytest.mark.slow
def test_an_unsettled_run_is_marked_and_decides_nothing(all_tasep):
    simulation = all_tasep.sweeps["density-simulated"].copy(deep=True)
    simulation["simulation_status"] = simulation.simulation_status.astype("U9")
    sweeps = all_tasep.sweeps | {"density-simulated": simulation}
    point = {"J": 1, "E": 2, "density": 0.25}
    simulation.simulated_flux.loc[point] = 0.3
    assert verdicts(2, sweeps)["pair_under_attraction"] is False

    simulation.simulation_status.loc[point] = "frozen"
    assert verdicts(2, sweeps)["pair_under_attraction"] is True
    assert verdicts(2, sweeps)["warm_up_is_enough"] is False
    drawing = draw(FIGURES[1], sweeps, QUICK)
    crosses = [
        [line.get_xydata().tolist() for line in ax.lines if line.get_marker() == "x"]
        for ax in drawing.axes
    ]
    assert crosses == [[[[0.25, 0.3]]], []]
    assert "not settled" in [text.get_text() for text in drawing.axes[0].get_legend().get_texts()]
    assert "the quick protocol (L = " in drawing.get_supxlabel()

    simulation.simulation_status.loc[point] = "failed"
    assert set(verdicts(2, sweeps).values()) == {None}


def test_a_lattice_that_still_coarsens_is_found_by_its_control():
    run = {
        "model": km.KLS(E=1, T=0.5, J=[1, -1]),
        "density": 0.25,
        "patterns": [settling.WALL],
        "simulate": SHORT | {"sweeps": 1024},
    }
    simulation, control = km.sweep(**run), km.sweep(**settling.control_of(run, seed=1))
    simulation.simulation_status[:] = "ok"  # whether or not the run has noticed a drift itself
    statuses = settling.compared_with_control(simulation, control).simulation_status
    assert statuses.values.tolist() == ["unsettled", "ok"]


@pytest.mark.parametrize(
    ("values", "everywhere", "where_resolved"),
    [
        ([2, 3], True, True),
        ([2, np.nan], True, True),
        ([2, 0.5], None, True),
        ([0.5, -0.5], None, None),
        ([2, -2], False, False),
        ([np.nan, np.nan], None, None),
    ],
)
def test_a_verdict_needs_more_than_the_margin(values, everywhere, where_resolved):
    quantity = evidence.WithMargin(xr.DataArray(values), xr.DataArray([1, 1]))
    assert evidence.positive(quantity) is everywhere
    assert evidence.positive_where_resolved(quantity) is where_resolved


@pytest.mark.slow
def test_one_figure_has_the_known_fluxes_beside_it(seven):
    def at(name, **where):
        (row,) = (r for r in table(seven / name) if all(float(r[k]) == where[k] for k in where))
        return row

    for n, by_density, by_heat in (
        (2, 0.18167452482, 0.24259298565),
        (4, 0.18106346854, 0.2396976394),
    ):
        assert float(at("figure-07a-theory.csv", n=n, density=0.3)["flux"]) == pytest.approx(
            by_density
        )
        assert float(at("figure-07b-theory.csv", n=n, T=0.5)["flux"]) == pytest.approx(by_heat)
    simulated = at("figure-07a-simulation.csv", density=0.5)
    assert float(simulated["simulated_flux"]) == pytest.approx(0.15905, abs=1.5e-3)
    assert {name: int(simulated[name]) for name in SHORT} == SHORT

    page = (seven / "report-07.html").read_text(encoding="utf-8")
    assert "custom protocol (L = 400, 3,000 + 3,000 sweeps" in page
    assert "0.02151" in page and "0.01363" in page
    assert verdicts(7, stored(seven))["forward_and_backward"] is True
    assert not (seven / "report.html").exists()


@pytest.mark.slow
def test_a_second_run_calculates_only_what_is_missing(seven, monkeypatch):
    before, calculated, calculate = stored(seven), [], SimulationJob.calculate

    def counted(job, model, density, *more):
        calculated.append(len(density))
        return calculate(job, model, density, *more)

    monkeypatch.setattr(SimulationJob, "calculate", counted)
    monkeypatch.setattr(TheoryJob, "calculate", None)
    calculation = plan_paper(choose_figures(["7"]), QUICK.changed(**SHORT), seven)
    assert calculation.simulation_seconds() == 0
    next(seven.glob("checkpoints/four-heat-simulated-*/batch-*")).unlink()
    for name, results in calculation.run().items():
        xr.testing.assert_equal(results, before[name])
    assert calculated == [10]


def test_the_estimate_follows_the_pace_of_the_simulator(tmp_path, monkeypatch, capsys):
    clock = SimpleNamespace(now=0.0)

    def ten_minutes(job, model, density, progress, scratch):
        clock.now += 50  # compiling, which must not count
        for step in range(1, 1001):
            clock.now += 0.6
            progress(step / 1000)

    monkeypatch.setattr(SimulationJob, "calculate", ten_minutes)
    monkeypatch.setattr(time, "perf_counter", lambda: clock.now)
    assert klsmft("--figure 7 --full --estimate", tmp_path / "new") == 0
    assert "take about 25 minutes" in capsys.readouterr().err
    assert clock.now < 110 and not (tmp_path / "new").exists()


@pytest.mark.slow
def test_dask_gives_the_same_numbers(seven, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=tmp_path,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        line = f"--figure 7 {OPTIONS} --scheduler {cluster.scheduler_address}"
        assert klsmft(line, tmp_path / "spread") == 0
        assert cluster.workers[0].state.executed_count == 8
    for path in seven.glob("*.csv"):
        assert (tmp_path / "spread" / path.name).read_text() == path.read_text()


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("--figure 14", "unknown figure '14'"),
        ("--figure fig-8", "unknown figure 'fig-8'"),
        ("--figure 7,", "unknown figure ''"),
        ("--size 150", "multiple of 20"),
        ("--replicas 1", "at least 2"),
        ("--sweeps 0", "sweeps"),
        ("--seed -1", "seed"),
        ("--figure 7", "cannot write into"),
    ],
)
def test_bad_input_is_one_line_before_any_work(line, complaint, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(TheoryJob, "calculate", None)
    (tmp_path / "file").touch()
    assert klsmft(line, tmp_path / "file") == 2
    assert complaint in capsys.readouterr().err.splitlines()[-1]
