"""Files of results, and sweeps that are killed, resumed or spread over Dask workers."""

import fcntl
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import DATA

import klsmft as km
from klsmft import memory
from klsmft.studies.sweep import batches, simulated
from klsmft.studies.sweep.workers import run_on

FORMAT_1 = DATA / "sweep-format-1.nc"

MODEL = km.KLS(J=-1, T=0.5)
STUDY = {
    "n": 2,
    "density": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6],
    "parameters": {"E": [1, 2, 3, 4, 5, 6, 7, 8]},
}
SIMULATED = STUDY | {"simulate": {"size": 20, "sweeps": 400, "replicas": 8, "seed": 3}}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    """Eight batches of theory, and six of simulation."""
    monkeypatch.setattr(batches, "MAX_BATCH", 6)
    monkeypatch.setattr(simulated, "LAYERS", 64)


@pytest.fixture
def calculated(monkeypatch):
    """The jobs that are run in this process."""
    jobs, run = [], batches.Job.run
    monkeypatch.setattr(batches.Job, "run", lambda job, *rest: jobs.append(job) or run(job, *rest))
    return jobs


def test_format_1_stays_readable():
    found = km.load_sweep(FORMAT_1)
    assert found.flux.dims == ("n", "E", "density")
    assert found.flux.sel(n=4, E=3, density=0.5).item() == pytest.approx(0.16008451981, abs=1e-10)
    assert found.dflux_dE.sel(n=4, E=3, density=0.3).item() == pytest.approx(0.0175720, abs=1e-6)
    ring = found.sel(E=3, density=0.5)
    assert abs(ring.simulated_flux - 0.13621934591) < 4 * ring.simulated_flux_error
    assert (found.status == "ok").all() and found.status.dtype.kind == "U"
    assert (found.attrs["size"], found.attrs["seed"], found.attrs["model_name"]) == (12, 7, "KLS")


def test_netcdf_keeps_everything(tmp_path):
    found = km.load_sweep(FORMAT_1)
    for part in (found, found.sel(n=2, E=np.inf, density=0.3), found.assign_coords(n=["2", "2x2"])):
        km.save_sweep(part, tmp_path / "again.nc")
        xr.testing.assert_identical(km.load_sweep(tmp_path / "again.nc"), part)


@pytest.mark.parametrize("order", [..., "density"])
def test_tables_have_a_row_for_each_cluster_and_point(tmp_path, order):
    found = km.load_sweep(FORMAT_1).assign_attrs(model_name="=1+1")
    found = found if order is ... else found.transpose(order, ...)
    found.flux.loc[{"n": 2, "E": 3, "density": 0.3}] = np.nan
    for suffix in ("csv", "json"):
        km.save_sweep(found, tmp_path / f"table.{suffix}")
    table = pd.read_csv(tmp_path / "table.csv", engine="python")
    document = json.loads((tmp_path / "table.json").read_text(), parse_constant=pytest.fail)
    assert len(table) == len(document["rows"]) == found.flux.size
    for row, entry in zip(table.itertuples(), document["rows"], strict=True):
        point = found.sel(n=row.n, E=row.E, density=row.density)
        np.testing.assert_equal(row.flux, point.flux.item())
        assert entry["flux"] == (None if np.isnan(row.flux) else row.flux)
        assert float(entry["E"]) == row.E
        assert row.simulated_flux_error == point.simulated_flux_error
        assert row.gap_distribution_2 == point.gap_distribution.sel(gap=2)
        assert (row.J, row.seed, row.format_version, row.model_name) == (-1, 7, 1, "'=1+1")
    assert document["model"] == found.attrs["model"]


def test_other_files_are_refused(tmp_path):
    found = km.load_sweep(FORMAT_1)
    km.save_sweep(found.assign_attrs(format_version=2), tmp_path / "future.nc")
    xr.Dataset({"flux": 1.0}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    (tmp_path / "cut.nc").write_bytes(FORMAT_1.read_bytes()[:5000])
    for suffix in ("csv", "json"):
        km.save_sweep(found, tmp_path / f"table.{suffix}")
    for name, complaint in {
        "future.nc": "has format 2, and this klsmft reads 1",
        "foreign.nc": "not a klsmft sweep",
        "cut.nc": "damaged",
        "table.csv": "it is a CSV table, not a netCDF file",
        "table.json": "it is a JSON table, not a netCDF file",
        "absent.nc": "no such file",
    }.items():
        with pytest.raises(km.InputError, match=complaint):
            km.load_sweep(tmp_path / name)
    with pytest.raises(km.InputError, match="must end in"):
        km.save_sweep(found, tmp_path / "table.xlsx")


KILLED = """
import os, pathlib, signal, sys
import klsmft as km
from klsmft.studies.sweep import batches, simulated

batches.MAX_BATCH, simulated.LAYERS = 6, 64
folder = pathlib.Path(sys.argv[1])

def progress(fraction):
    if len(list(folder.glob("batch-*"))) == 10:
        os.kill(os.getpid(), signal.SIGKILL)

km.sweep(km.KLS(J=-1, T=0.5), **{study}, checkpoint=folder, progress=progress)
"""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::klsmft.errors.PhysicsWarning")
def test_a_sweep_killed_outright_resumes_to_the_same_dataset(tmp_path, calculated):
    script = KILLED.format(study=SIMULATED)
    killed = subprocess.run([sys.executable, "-c", script, tmp_path], timeout=600)
    assert killed.returncode == -signal.SIGKILL
    resumed = km.sweep(MODEL, **SIMULATED, checkpoint=tmp_path)
    assert len(calculated) == 4
    xr.testing.assert_identical(resumed, km.sweep(MODEL, **SIMULATED))


@pytest.mark.filterwarnings("ignore::klsmft.errors.PhysicsWarning")
def test_a_long_simulation_resumes_within_its_batch(tmp_path, monkeypatch):
    monkeypatch.setattr(simulated, "_WORTH_SAVING", 0)
    study = SIMULATED | {"n": None, "parameters": {"E": 3}}

    def interrupt(fraction):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        km.sweep(MODEL, **study, checkpoint=tmp_path, progress=interrupt)
    assert list(tmp_path.glob("unfinished-*"))
    resumed = km.sweep(MODEL, **study, checkpoint=tmp_path)
    assert not list(tmp_path.glob("unfinished-*"))
    xr.testing.assert_identical(resumed, km.sweep(MODEL, **study))


def test_a_checkpoint_of_format_1_still_resumes(tmp_path, calculated):
    shutil.copytree(FORMAT_1.with_name("sweep-checkpoint-format-1"), tmp_path, dirs_exist_ok=True)
    resumed = km.sweep(MODEL, **STUDY, checkpoint=tmp_path)
    assert len(calculated) == 6
    xr.testing.assert_allclose(resumed.flux, km.sweep(MODEL, **STUDY).flux, rtol=1e-12)
    assert resumed.attrs["numpy_version"] == f"{np.__version__}, unknown"


def test_batches_keep_the_versions_that_calculated_them(tmp_path, monkeypatch):
    km.sweep(MODEL, **STUDY, checkpoint=tmp_path)
    first = np.__version__
    monkeypatch.setattr(np, "__version__", "99.0")
    assert km.sweep(MODEL, **STUDY, checkpoint=tmp_path).attrs["numpy_version"] == first
    (tmp_path / "batch-000003.npz").unlink()
    with pytest.warns(km.PhysicsWarning, match="different versions .numpy_version"):
        resumed = km.sweep(MODEL, **STUDY, checkpoint=tmp_path)
    assert resumed.attrs["numpy_version"] == f"{first}, 99.0"


def test_a_damaged_or_misplaced_batch_is_calculated_again(tmp_path, calculated):
    whole = km.sweep(MODEL, **STUDY, checkpoint=tmp_path)
    files = sorted(tmp_path.glob("batch-*"))
    files[0].write_bytes(files[0].read_bytes()[:-40])
    files[1].write_bytes(files[2].read_bytes())
    number = whole.flux.values[3, 0].tobytes()
    files[3].write_bytes(files[3].read_bytes().replace(number, bytes(8)))
    calculated.clear()
    xr.testing.assert_identical(km.sweep(MODEL, **STUDY, checkpoint=tmp_path), whole)
    assert len(calculated) == 3


def test_other_settings_are_refused_and_nothing_is_touched(tmp_path):
    km.sweep(MODEL, **STUDY, checkpoint=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for model, changes, named in [
        (MODEL.replace(T=0.5 + 1e-15), {}, "values of T"),
        (km.KLS(J=-1, T=0.5, acceptance="glauber"), {}, "model"),
        (MODEL, {"n": 4}, "n"),
        (MODEL, {"density": STUDY["density"][::-1]}, "values of density"),
        (MODEL, {"gradients": True}, "gradients"),
        (MODEL, {"gaps": 3}, "gaps"),
        (MODEL, SIMULATED, "size"),
    ]:
        with pytest.raises(km.InputError, match=rf"other settings \({named}\b"):
            km.sweep(model, **STUDY | changes, checkpoint=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_checkpoint_needs_a_folder_of_its_own(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(km.InputError, match="folder of its own"):
        km.sweep(MODEL, **STUDY, checkpoint=tmp_path)
    (tmp_path / "settings.json").write_text('{"theme": "dark"}')
    with pytest.raises(km.InputError, match="not from a sweep"):
        km.sweep(MODEL, **STUDY, checkpoint=tmp_path)
    with pytest.raises(km.InputError, match="cannot keep a checkpoint"):
        km.sweep(MODEL, **STUDY, checkpoint=tmp_path / "thesis.tex")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::klsmft.errors.PhysicsWarning")
def test_dask_gives_the_serial_result_even_if_a_worker_is_killed(tmp_path, calculated, monkeypatch):
    distributed = pytest.importorskip("distributed")
    from klsmft.cli import main

    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)  # workers have to see to that themselves
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=tmp_path,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        processes = client.run(os.getpid)
        assert len(set(processes.values()) - {os.getpid()}) == 2
        killed = []

        def kill_a_busy_worker(fraction):
            busy = [address for address, tasks in client.processing().items() if tasks]
            if busy and not killed:
                killed.append(fraction)
                os.kill(processes[busy[0]], signal.SIGKILL)

        spread = km.sweep(MODEL, **SIMULATED, client=client, progress=kill_a_busy_worker)
        genes = km.TASEP(alpha=[0.1, 2], width=2), 4
        by_gene = {"q": [km.PerSite([1, 2, 3, 1]), km.PerSite([2, 1, 2, 1, 3])]}
        profiles = km.sweep(*genes, parameters=by_gene, client=client)
        command = "sweep --J -1 --T 0.5 --E 1:8:8 --density 0.1:0.6:6 --n 2 --scheduler"
        output = tmp_path / "command.nc"
        assert main([*command.split(), cluster.scheduler_address, "--output", str(output)]) == 0
    assert 0 < killed[0] < 1 and not calculated
    serial = km.sweep(MODEL, **SIMULATED)
    xr.testing.assert_identical(spread, serial)
    xr.testing.assert_identical(profiles, km.sweep(*genes, parameters=by_gene))
    assert spread.flux.dtype == spread.simulated_flux.dtype == np.float64
    assert np.array_equal(km.load_sweep(output).flux.sel(n=2), serial.flux)


@pytest.mark.slow
def test_a_batch_is_sized_by_the_worker_that_runs_it(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(memory, "machine_memory", lambda: 1e6)  # of the client alone
    options = {"host": "127.0.0.1", "nthreads": 1, "local_directory": tmp_path}
    workers = {
        limit: {"cls": distributed.Nanny, "options": options | {"memory_limit": limit}}
        for limit in ("1.5GB", "2GB")
    }
    scheduler = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.SpecCluster(
            workers, {"cls": distributed.Scheduler, "options": scheduler}
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
        pytest.warns(km.PhysicsWarning) as caught,
    ):
        found = km.sweep(MODEL.replace(E=3), [8, 24], 0.5, client=client)
    assert found.status.values.tolist() == ["ok", "failed"]
    assert "on a worker, the 24-cluster" in (said := str(caught[0].message)) and "have 2 GB" in said


@pytest.mark.slow
@pytest.mark.parametrize("spares", [0, 1, 50])
def test_a_batch_does_not_wait_for_a_larger_worker_that_died(tmp_path, spares):
    """Each large worker that dies is followed by a spare, while there are any."""
    distributed, dask = pytest.importorskip("distributed"), pytest.importorskip("dask")
    begun, ended = tmp_path / "begun", tmp_path / "ended"

    class NeedsALargeWorker:
        def run(self, model, density):
            name = distributed.get_worker().name
            if name == "small":
                raise km.TooLargeError("this needs more")
            if name != spares or spares != 1:
                (begun / str(name)).touch()
                while not ended.exists():
                    time.sleep(0.05)
            return {"flux": 1}

    def worker(limit):
        options = {"host": "127.0.0.1", "nthreads": 1, "local_directory": tmp_path}
        return {"cls": distributed.Worker, "options": options | {"memory_limit": limit}}

    begun.mkdir()
    # The workers are threads of this process, whose memory they must not take for their own.
    unwatched = {f"distributed.worker.memory.{k}": False for k in ("target", "spill", "pause")}
    scheduler = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        ThreadPoolExecutor(1) as pool,
        dask.config.set(unwatched),
        distributed.SpecCluster(
            {"small": worker("1GB"), 0: worker("2GB")},
            {"cls": distributed.Scheduler, "options": scheduler},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        outcomes = pool.submit(dict, run_on(client, [(7, NeedsALargeWorker(), None, None)]))
        try:
            number = 0
            for _ in range(600):
                if outcomes.done():
                    break
                if (begun / str(number)).exists():
                    if number < spares:
                        cluster.worker_spec[number + 1] = worker("2GB")
                        cluster.sync(cluster._correct_state)
                    cluster.sync(cluster.workers[number].close, executor_wait=False)
                    number += 1
                time.sleep(0.05)
            outcome = outcomes.result(timeout=0)[7]
        finally:
            ended.touch()
    if spares == 1:
        assert outcome == {"flux": 1}
    else:
        assert "died" in outcome and number < 20


def test_selections_are_written_whole(tmp_path):
    results = km.sweep(km.TASEP(1), 1, [0.1, 0.5], gaps=3, patterns=["0011", "10"])
    for name in ("masked.csv", "masked.json", "masked.nc"):
        km.save_sweep(results.where(results.flux < 0.1), tmp_path / name)
    assert km.load_sweep(tmp_path / "masked.nc").status.values.tolist() == ["ok", ""]
    km.save_sweep(results.sel(gap=2, pattern="0011"), tmp_path / "one.csv")
    header, first, _ = (line.split(",") for line in (tmp_path / "one.csv").read_text().split())
    row = dict(zip(header, first, strict=True))
    assert (row["gap"], row["pattern"]) == ("2", "0011")
    assert float(row["gap_distribution"]) == pytest.approx(0.1 * 0.9**2)


def test_a_locked_file_is_not_called_damaged(tmp_path):
    km.save_sweep(km.sweep(km.TASEP(1), 1, [0.1, 0.5]), tmp_path / "a.nc")
    with (tmp_path / "a.nc").open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(km.InputError, match="locked"):
            km.load_sweep(tmp_path / "a.nc")
