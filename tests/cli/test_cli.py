"""The command, run as a user would type it."""

import csv
import io
import json
import shlex
import signal
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import klsmft as km
from klsmft.cli import main, parsing
from klsmft.cli.app import COMMANDS
from klsmft.cli.options import chosen_clusters, usual_cluster

KLS = "--J -1 --E 3 --T 0.5"
# A process started in the background inherits an ignored SIGINT.
HEED_SIGINT = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
SHORT = "--size 10 --sweeps 2000 --replicas 32"


@pytest.fixture
def klsmft(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        returned = main(shlex.split(line))
        out, err = capsys.readouterr()
        assert returned == status, err
        return SimpleNamespace(out=out, err=err)

    return run


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def column(table, name):
    return [float(row[name]) for row in table]


def modules_after(line):
    script = (
        "import sys; from klsmft.cli import main; assert main(sys.argv[1:]) == 0; "
        "print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *line.split()], capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr
    return done.stdout, set(done.stderr.split())


def test_help_waits_for_no_large_library():
    text, modules = modules_after("flux --help")
    assert "klsmft flux --J -1" in text
    assert not modules & {"jax", "sympy", "numpy", "matplotlib"}


@pytest.mark.slow
def test_a_cold_flux_imports_only_what_it_needs():
    text, modules = modules_after(f"flux {KLS} --density 0.5")
    assert "n = 4" in text and "0.16008452" in text
    assert not modules & {"xarray", "pandas", "matplotlib", "scipy", "distributed", "diffrax"}


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.__name__)
def test_every_command_has_examples(klsmft, command):
    name = command.__name__.replace("_", "-")
    assert f"klsmft {name}" in klsmft(f"{name} --help").out.split("Examples")[1]


@pytest.mark.parametrize(
    ("model", "usual", "by_width"),
    [
        (km.TASEP(), 4, 4),
        (km.TASEP(width=3), 4, 6),
        (km.KLS(lattice="honeycomb"), 2, 2),
        (km.Model({"10 -> 01": 1}, lanes=2), 2, 2),
    ],
)
def test_the_default_cluster_suits_the_model(model, usual, by_width):
    assert chosen_clusters(None, model) == [usual]
    assert usual_cluster(model) == str(by_width)


def test_ranges_hit_the_numbers_that_were_meant():
    assert parsing.values("c", "0.02:0.98:49") == [k / 100 for k in range(2, 99, 2)]
    assert parsing.values("J", "0.3:−0.3:7") == [0.3, 0.2, 0.1, 0, -0.1, -0.2, -0.3]
    assert parsing.whole("seed", str(2**64 + 1)) == 2**64 + 1


def test_derive_prints_what_the_library_does(klsmft, tmp_path):
    exact = km.derive(km.KLS(), 2)
    printed = klsmft("derive --n 2 --pattern 10 --named-rates --format latex").out
    assert printed.strip() == exact.latex("10", named_rates=True).strip()
    assert "dP(10)/dt" in klsmft("derive --closed").out
    klsmft("derive --closed --standalone --output pair.tex")
    assert (tmp_path / "pair.tex").read_text().strip() == km.close(exact).latex(
        standalone=True
    ).strip()
    klsmft("derive --output pair.py")
    assert (tmp_path / "pair.py").read_text().strip() == km.close(exact).python().strip()


def test_flux_as_table_csv_json_and_plots(klsmft, tmp_path):
    shown = klsmft(
        "flux --J -1 --E 1,3,4 --T 0.5 --density 0.3,0.5 --n 1,2 --csv f.csv --json f.json "
        "--plot f.svg --heat-map map.png"
    )
    assert ["3", "0.5", "0.133148559", "0.163494949"] in map(str.split, shown.out.splitlines())
    table = rows((tmp_path / "f.csv").read_text())
    (row,) = (r for r in table if (r["n"], r["E"], r["density"]) == ("2", "4.0", "0.5"))
    assert float(row["flux"]) == pytest.approx(0.24259298565, abs=1e-10)
    document = json.loads((tmp_path / "f.json").read_text())
    assert column(document["rows"], "flux") == column(table, "flux")
    assert b"<svg" in (tmp_path / "f.svg").read_bytes()
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_model_file_with_overrides_gradients_and_simulation(klsmft, tmp_path):
    (tmp_path / "mine.toml").write_text(
        '[parameters]\nright = 5\nleft = 0.25\n[rules]\n"10 -> 01" = "right"\n"01 -> 10" = "left"'
    )
    line = f"flux --model mine.toml --set right=1 --density 0.2,0.48 --n 1 --simulate {SHORT}"
    table = rows(klsmft(f"{line} --gradients --csv -").out)
    assert column(table, "dflux_ddensity") == pytest.approx([0.75 * 0.6, 0.75 * 0.04])
    miss = np.subtract(column(table, "simulated_flux"), [0.75 * 16 / 90, 0.75 * 25 / 90])
    assert (abs(miss) < 4 * np.array(column(table, "simulated_flux_error"))).all()
    estimate = km.Estimate(
        *(column(table, k)[1] for k in ("simulated_flux", "simulated_flux_error"))
    )
    shown = klsmft(f"{line} --gaps 2 --gap-plot gaps.pdf").out
    assert shown.splitlines()[-1].split()[:4] == ["0.48", "0.5", "simulation", repr(estimate)]
    assert (tmp_path / "gaps.pdf").read_bytes().startswith(b"%PDF")


def test_a_failed_point_is_shown_and_saved_and_sets_the_exit_status(klsmft, tmp_path, monkeypatch):
    failure = {"flux": [0.09, np.nan], "status": ["ok", "failed"]}
    monkeypatch.setattr("klsmft.studies.sweep.batches.TheoryJob.calculate", lambda *_: failure)
    shown = klsmft("flux --model tasep --q 1 --density 0.1,0.5 --csv f.csv", status=1)
    assert shown.out.split()[-1] == "failed"
    assert "klsmft: warning: n = 4 has no trustworthy steady state at 1 of 2 points" in shown.err
    assert [row["status"] for row in rows((tmp_path / "f.csv").read_text())] == ["ok", "failed"]


def test_extrema(klsmft):
    (row,) = rows(klsmft("flux --model tasep --q 2 --n 1 --extrema --csv -").out)
    assert row["kind"] == "maximum"
    assert (float(row["density"]), float(row["flux"])) == pytest.approx((0.5, 0.5))


def test_extrapolate_reports_each_cluster_and_the_limit(klsmft, tmp_path, monkeypatch):
    def solve(model, n, density, **_):
        """In place of four compilations: a flux with a known limit."""
        flux = model.parameters["q"] * density + 0.1 / n**2
        return SimpleNamespace(flux=flux)

    monkeypatch.setattr("klsmft.analysis.extrapolation.solve", solve)
    line = "extrapolate --model tasep --q 2 --density 0.3 --up-to 8 --csv - --plot limit.png"
    table = rows(klsmft(line).out)
    assert column(table, "n") == [2, 4, 6, 8, np.inf]
    assert column(table, "flux") == pytest.approx(0.6 + 0.1 / np.square(column(table, "n")))
    assert 0 < column(table, "flux_error")[-1] < 0.01
    assert (tmp_path / "limit.png").exists()


@pytest.mark.slow
def test_headways_stand_beside_their_simulation(klsmft, tmp_path):
    line = "headways --model tasep --q 1 --density 0.3 --n 2,4 --times 1,2,5 --simulate"
    table = rows(klsmft(f"{line} --sweeps 300 --csv - --plot h.png").out)[3:]
    exact = [0.0923, 0.1661, 0.1138]
    assert column(table, "n") == [4] * 3
    assert column(table, "headway_distribution") == pytest.approx(exact, abs=1e-4)
    assert column(table, "simulated_headway_distribution") == pytest.approx(exact, abs=0.01)
    assert (tmp_path / "h.png").exists()


@pytest.mark.slow
def test_waves_diffusion_and_critical_points(klsmft, tmp_path):
    free = "--J 0 --E 0 --T 1 --density 0.2,0.4 --n 2 --csv -"
    table = rows(klsmft(f"growth-rates {free} --k 0.5,1 --plot k.png").out)
    assert column(table, "growth_rate") == pytest.approx(2 * np.cos([0.5, 1, 0.5, 1]) - 2)
    table = rows(klsmft(f"diffusion {free} --plot D.png").out)
    assert column(table, "diffusion_coefficient") == pytest.approx([1, 1])
    line = "critical-point --dim 2 --J -1,-2,-4 --E 0 --density 0.5 --n 2 --parameter T"
    table = rows(klsmft(f"{line} --between 2,7 --csv - --plot T.png", status=1).out)
    expected = [2 / np.log(2), 4 / np.log(2), np.nan]
    assert column(table, "critical_T") == pytest.approx(expected, nan_ok=True)
    assert {path.name for path in tmp_path.iterdir()} == {"k.png", "D.png", "T.png"}


def test_rules_are_shown_as_written_or_spelled_out(klsmft):
    assert "20[^0] -> 10[^0]  p" in klsmft("rules --model nagel-schreckenberg --vmax 2").out
    assert klsmft("rules --model glauber-ising --expanded").out.count(" -> ") == 32


def test_evolve_follows_langmuir_kinetics(klsmft, tmp_path):
    line = (
        "evolve --model langmuir-tasep --n 1 --density 0.1,0.9 --times 0,1,5 --csv - --plot t.png"
    )
    table = rows(klsmft(line).out)
    start, time = (np.array(column(table, name)) for name in ("density", "time"))
    expected = 0.25 + (start - 0.25) * np.exp(-0.4 * time)
    assert len(table) == 6 and column(table, "actual_density") == pytest.approx(expected, abs=1e-6)
    assert (tmp_path / "t.png").exists()


def test_exact(klsmft):
    shown = klsmft(f"exact {KLS} --size 12 --density 0.5 --json -").out
    assert json.loads(shown)["rows"][0]["flux"] == pytest.approx(0.13621934591, abs=1e-10)
    line = "exact --model tasep --q 1 --size 10 --density 0.33 --pattern 11 --pair-correlation 2"
    table = dict(row.strip().rsplit(None, 1) for row in klsmft(line).out.splitlines()[4:])
    assert float(table["actual density"]) == 0.3
    assert float(table["P(11)"]) == pytest.approx(6 / 90)
    assert float(table["pair correlation 1"]) == pytest.approx(6 / 90 - 0.09)


def test_acceptance_and_dim_reach_the_model(klsmft):
    line = "exact --J 0 --E 1 --T 1 --density 0.5 --acceptance glauber --dim 2 --size 4x4 --csv -"
    assert column(rows(klsmft(line).out), "flux") == pytest.approx([np.tanh(0.5) * 64 / 240])


def test_simulate_with_a_checkpoint(klsmft):
    line = f"simulate --model tasep --q 1 --density 0.5 {SHORT} --pattern 11 --checkpoint run.npz"
    first = klsmft(f"{line} --csv -").out
    (row,) = rows(first)
    for name, exact in (("flux", 25 / 90), ("probability_11", 20 / 90)):
        assert abs(float(row[name]) - exact) < 4 * float(row[f"{name}_error"]) < 0.02
    assert klsmft(f"{line} --csv -").out == first
    assert "differs in seed" in klsmft(f"{line} --seed 1", status=2).err


def test_simulate_from_a_pattern_and_from_the_file_it_left(klsmft, tmp_path):
    cars = "simulate --model nagel-schreckenberg --p 0 --times 0:4:5 --replicas 1"
    plots = "--plot t.png --space-time st.png --snapshot end.png"
    table = rows(klsmft(f"{cars} --initial 1100 --size 8 --final end.txt --csv - {plots}").out)
    assert column(table, "flux") == [0.25, 0.5, 0.5, 0.5, 0.5]
    assert (tmp_path / "end.txt").read_text() == "01010101\n"
    assert len(list(tmp_path.glob("*.png"))) == 3
    (tmp_path / "start.txt").write_text("# one car\r\n1, 0, 0, 0\r\n0 0 0 0\r\n", "utf-16")
    klsmft(f"{cars} --initial start.txt --final end.txt")
    assert (tmp_path / "end.txt").read_text() == "00001000\n"
    np.savetxt(tmp_path / "start.txt", [0, 1, 0, 0, 0, 0, 0, 0])
    klsmft(f"{cars} --initial start.txt --final end.txt")
    assert (tmp_path / "end.txt").read_text() == "00000100\n"
    for line, entry in (
        ("1,,0,0", "''"),
        ("#REF!;0;1", "'#REF!'"),
        ("#N/D;0;1", "'#N/D'"),
        ("10,0,1", "'10'"),
    ):
        (tmp_path / "start.txt").write_text(line)
        assert f"line 1: {entry} is not" in klsmft(f"{cars} --initial start.txt", status=2).err


def test_sweep_resumes_and_refuses_other_settings(klsmft, tmp_path, monkeypatch):
    line = "sweep --J -1 --E 1,3,4 --density 0.3,0.5 --n 2 --output s.nc --output s.csv"
    klsmft(f"{line} --T 0.5")
    first = km.load_sweep("s.nc")
    assert first.flux.sel(n=2, E=3, density=0.3) == pytest.approx(0.18167452482, abs=1e-10)
    assert (
        column(rows((tmp_path / "s.csv").read_text()), "flux") == first.flux.values.ravel().tolist()
    )
    monkeypatch.delattr("klsmft.studies.sweep.batches.Job.run")
    klsmft(f"{line} --T 0.5")
    assert "other settings (values of T)" in klsmft(f"{line} --T 0.6", status=2).err
    assert km.load_sweep("s.nc").identical(first)


def test_a_scheduler_without_dask_is_explained(klsmft, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    line = f"sweep {KLS} --density 0.5 --output s.nc --scheduler unused"
    assert "[dask] extra" in klsmft(line, status=2).err


@pytest.mark.slow
def test_control_c_ends_cleanly():
    script = (
        "import sys, klsmft.sim.runner as runner; from klsmft.cli import main; "
        "runner._fraction = lambda *_: print(flush=True); sys.exit(main())"
    )
    line = "simulate --model tasep --q 1 --density 0.5 --size 10 --sweeps 1e11"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", HEED_SIGINT + script, *line.split()], **pipes
    ) as process:
        try:
            process.stdout.readline()
            process.send_signal(signal.SIGINT)
            _, err = process.communicate(timeout=120)
        finally:
            process.kill()
    assert (process.returncode, err) == (130, "klsmft: interrupted\n")


def test_control_c_is_not_lost_in_a_callback():
    script = """
import sys, time, klsmft.cli
class Callback:
    def __del__(self):
        raise KeyboardInterrupt
def work(arguments):
    Callback()
    for _ in range(1000):
        time.sleep(0.01)
klsmft.cli._run = work
sys.exit(klsmft.cli.main())
"""
    done = subprocess.run(
        [sys.executable, "-c", HEED_SIGINT + script], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (130, "klsmft: interrupted\n")


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        (f"flux {KLS} --density 30", "did you mean 0.30"),
        (f"flux {KLS} --density nan", "NaN"),
        (f"flux {KLS} --density half", "must be a number"),
        (f"flux {KLS} --density 0:1", "FIRST:LAST:COUNT"),
        (f"flux {KLS} --density 0:1:0.1", "number of values"),
        (f"flux {KLS} --density 0:1:1e12", "limit"),
        (f"flux {KLS}", "needs a density"),
        ("flux --J 1 --E 1 --T -1 --density 0.5", "T must lie in"),
        ("flux --J 1 --E 1 --T 1,-1 --density 0.5", "T must lie in"),
        ("flux --J 1 --density 0.5", "needs a value for E, T"),
        (f"flux {KLS} --density 0.5 --n 0", "at least 1"),
        (f"flux {KLS} --density 0.5 --n 4,50", "50"),
        (f"flux {KLS} --density 0.5 --n 3x2", "whole number"),
        (f"flux {KLS} --density 0.5 --simulate --size 3", "at least 4"),
        (f"flux {KLS} --density 0.5 --sweeps 10", "add --simulate"),
        (f"flux {KLS} --density 0.5 --csv absent/f.csv", "cannot write"),
        (f"flux {KLS} --density 0.5 --csv .", "cannot write"),
        (f"flux {KLS} --density 0.5 --csv f --json ./f", "named twice"),
        (f"flux {KLS} --density 0.5 --plot f.png", "needs a range"),
        (f"flux {KLS} --density 0,1 --plot f.doc", ".png, .pdf or .svg"),
        (f"flux {KLS} --density 0,1 --heat-map f.png", "two ranges"),
        (f"flux {KLS} --density 0,1 --plot f.png --x E", "unknown range"),
        (f"flux {KLS} --density 0.5 --set J=2", "given twice"),
        (f"flux {KLS} --density 0.5 --lambda 2", "--set NAME=VALUE"),
        (f"flux {KLS} --density 0.5 --dim 3", "1 or 2"),
        (f"flux {KLS} --density 0.5 --acceptance glober", "did you mean 'glauber'"),
        ("flux --model tasep --J 1", "unknown parameter 'J'"),
        ("flux --model tasep --acceptance glauber", "for the KLS model"),
        ("flux --model contact", "did you mean 'contact-process'"),
        ("flux --model absent.toml", "cannot read"),
        ("flux --model two-species --density 0.2", "once for each"),
        ("flux --model two-species --density 0.7 --density 0.7", "more than 1"),
        ("derive --n 30", "limit"),
        ("derive --E 1,2", "one value of E"),
        ("derive --pattern 111", "no equation"),
        ("derive --format word", "unknown format"),
        (f"extrapolate {KLS} --density 0.1,0.2", "one value of density"),
        (f"exact {KLS} --density 0.5", "--size"),
        (f"simulate {KLS} --density 0.5 --pattern 12", "state 2"),
        (f"simulate {KLS} --initial 110 --size 10", "multiple"),
        (f"simulate {KLS} --density 0.5 --checkpoint absent/run.npz", "cannot write"),
        (f"simulate {KLS} --density 0.1,0.5 --snapshot s.png", "one point"),
        (f"simulate {KLS} --density 0.5 --by-replica --trajectories t.png", "--by-replica"),
        ("evolve --alpha 1 --q 1 --size 4 --beta 0=1,2=0,period=4,8", "one schedule of beta"),
        (f"sweep {KLS} --density 0.5 --output s.xlsx", "must end in"),
        ("flx", "flux"),
    ],
)
def test_bad_input_gets_one_line_before_any_work(klsmft, line, complaint, tmp_path, monkeypatch):
    monkeypatch.delattr("klsmft.studies.sweep.batches.Job.run")
    monkeypatch.delattr("klsmft.sim.runner._run")
    shown = klsmft(line, status=2)
    assert shown.out == "" and not list(tmp_path.iterdir())
    (message,) = shown.err.splitlines()
    assert message.startswith("klsmft: error: ") and complaint in message


def test_requests_beyond_reason_are_refused_at_once(klsmft, tmp_path):
    words = (f"{k:010b}" for k in range(1024))
    km.save_model(
        km.Model({f"{w[:5]}10{w[5:]} -> {w[:5]}01{w[5:]}": 1 for w in words}), "many.toml"
    )
    assert "129,024 terms" in klsmft("derive --model many.toml --n 10 --closed", status=2).err
    (tmp_path / "data.csv").write_text("0.1,0.1\n0.3,0.2\n0.5,0.3\n")
    assert "limit is 10,000" in klsmft("fit data.csv --model tasep --starts 1e12", status=2).err


def test_a_sweep_records_headways(klsmft):
    klsmft("sweep --model tasep --q 1 --density 0.3 --headways 1,2 --output a.csv")
    with open("a.csv") as file:
        (row,) = csv.DictReader(file)
    c, t = 0.3, np.array([1.0, 2.0])  # the exact result of Krbálek and Hrabák
    exact = c / (1 - c) * (np.exp(-c * t) - np.exp(-t))
    exact += (1 - c) / c * (np.exp((c - 1) * t) - np.exp(-t)) - t * np.exp(-t)
    found = [float(row[f"headway_distribution_{time}"]) for time in t]
    assert found == pytest.approx(exact, abs=2e-5)
    assert "headway" in klsmft("flux --model tasep --q 1 --density 0.3 --headways 1,2").out


@pytest.mark.slow
def test_the_extrema_can_be_found_without_the_stability_check(klsmft):
    cold = "flux --dim 2 --J 1 --E 1 --T 2 --n 2 --extrema"
    assert "unstable" in klsmft(cold).err
    assert "warning" not in klsmft(f"{cold} --no-check-stability").err


def test_a_profile_records_the_sweeps_that_its_target_error_took(klsmft):
    chain = "--alpha 0.3 --beta 0.7 --q 1 --size 8 --n none"
    found = klsmft(f"profile {chain} --simulate --sweeps 200 --target-error 1e-3 --json -").out
    run = km.simulate(km.TASEP(1, 0.3, 0.7), 8, sweeps=200, target_error=1e-3)
    assert json.loads(found)["sweeps"] == run.sweeps > 200


def test_tracers_and_the_engine(klsmft, tmp_path):
    gas = "--dim 2 --J 0 --E 0 --T 1 --size 8 --density 0.5 --sweeps 2000 --replicas 16"
    shown = klsmft(f"simulate {gas} --trajectories a.png --displacement b.png --csv a.csv").out
    assert "engine events" in shown and "correlation factor" in shown
    found = column(rows((tmp_path / "a.csv").read_text()), "correlation_factor")
    assert found == pytest.approx([0.72], abs=0.03) and (tmp_path / "a.png").exists()
    assert "haven ratio" in klsmft(f"flux {gas} --n 1 --simulate --tracers").out
    assert "did you mean" in klsmft(f"simulate {gas} --engine event", 2).err
    gene = "--model tasep --q 1 --alpha 0.2 --size 10 --replicas 4 --sweeps 2000 --tracers --csv -"
    assert column(rows(klsmft(f"simulate {gene}").out), "mean_run_length") == [9]


@pytest.mark.slow
def test_fluctuations_responses_and_schedules(klsmft, tmp_path):
    track = "--alpha 0.4 --q 1 --size 8 --n 8 --csv -"
    table = rows(klsmft(f"fluctuations {track} --beta 0.7 --exact --s -1 --plot rate.png").out)
    found = {(row["method"], row["quantity"]): float(row["value"]) for row in table}
    assert [found[x, "variance"] for x in ("exact", "n = 8")] == pytest.approx([0.065676476] * 2)
    assert found["exact", "λ(-1)"] == pytest.approx(-0.2029610128)
    assert (tmp_path / "rate.png").stat().st_size > 10_000

    table = rows(klsmft(f"response {track} --beta 0.7 --parameter alpha --omega 0,1").out)
    expected = km.frequency_response(km.TASEP(1, 0.4, 0.7), 8, "alpha", [0, 1], size=8)
    assert column(table, "response_imag") == pytest.approx(expected.imag)

    light = track.replace("0.4", "0.6") + " --beta"
    table = rows(klsmft(f"flux {light} 0=1,50%=0,period=4,10").out)
    assert table[1]["beta_name"] == "period 10"
    assert column(table, "flux")[1] == pytest.approx(0.2322886039)
    assert "never repeats" in klsmft(f"flux {light} 0=1,5=0", 2).err
    assert "TIME=VALUE" in klsmft(f"flux {light} 0=1,5,period=10", 2).err
