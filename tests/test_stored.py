"""Files that earlier releases wrote open whole. `stored.py` made them, with each release's code."""

import json
import shutil
import warnings

import numpy as np
import pytest
import xarray as xr
from samples import DATA
from stored import GRID, KLS, RUN, models, numbers_of

import klsmft as km


@pytest.fixture(params=sorted(DATA.glob("release-*")), ids=lambda path: path.name)
def folder(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / request.param.name)


def test_model_files(folder):
    for name, model in models(folder.name.removeprefix("release-")).items():
        assert km.load_model(folder / f"{name}.toml") == model


def test_a_sweep(folder):
    loaded = km.load_sweep(folder / "sweep.nc")
    xr.testing.assert_identical(loaded, xr.load_dataset(folder / "sweep.nc"))
    assert loaded.attrs["klsmft_version"].startswith(folder.name.removeprefix("release-"))
    assert loaded.flux.sel(n=2, E=3, density=0.5) == pytest.approx(0.163494949, abs=1e-9)
    km.save_sweep(loaded, folder / "again.nc")
    assert km.load_sweep(folder / "again.nc").identical(loaded)


def test_the_checkpoint_of_a_sweep(folder):
    finished, kept = km.load_sweep(folder / "sweep.nc"), folder / "sweep-checkpoint"
    batches = {path: path.read_bytes() for path in kept.glob("batch-*")}
    with warnings.catch_warnings(action="ignore"):  # that the versions differ
        resumed = km.sweep(KLS, **GRID, checkpoint=kept)
    assert len(batches) == 2 and all(path.read_bytes() == data for path, data in batches.items())
    xr.testing.assert_allclose(resumed[list(finished)], finished, rtol=1e-10)


def test_the_checkpoint_of_a_simulation(folder):
    shares, afresh = [], []
    km.simulate(KLS, **RUN, progress=afresh.append)
    run = km.simulate(KLS, **RUN, checkpoint=folder / "simulation.npz", progress=shares.append)
    assert afresh[0] < shares[0] < 1
    finished = json.loads((folder / "simulation.json").read_text())
    for now, then in zip(numbers_of(run), finished, strict=True):
        np.testing.assert_allclose(now, then, rtol=1e-10)
