"""Ends, values per site and widths, in models and in their files."""

import numpy as np
import pytest
from samples import DATA
from small_chains import CHAINS

import klsmft as km


@pytest.mark.parametrize("model", [*CHAINS.values(), km.TASEP(1, width=2)], ids=repr)
def test_a_chain_is_saved_whole(model, tmp_path):
    km.save_model(model, tmp_path / "chain.toml")
    assert km.load_model(tmp_path / "chain.toml") == model
    assert "format = 2" in (tmp_path / "chain.toml").read_text()


def test_format_2_is_still_read():
    model = km.load_model(DATA / "model-format-2.toml")
    assert model == km.TASEP(km.PerSite([1.5, 2, 0.5, 1, 3]), alpha=0.15, width=2)


def test_a_per_site_is_no_array_of_points():
    model = km.TASEP(km.PerSite([1, 2, 3]))
    assert model != km.TASEP([1, 2, 3]) and model.size == 3
    assert np.asarray(model.parameters["q"]).tolist() == [1, 2, 3]
    assert km.solve(
        km.TASEP(km.PerSite([[1, 1, 1], [2, 2, 2]])), 1, 0.5
    ).flux.tolist() == pytest.approx([0.25, 0.5])


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: km.Model({"|0 -> 1": 1}), "same on both sides"),
        (lambda: km.Model({"|0| -> |1|": 1}), "one end"),
        (lambda: km.Model({"|0 -> |1": 1, "1/0 -> 0/1": 1}), "one-dimensional"),
        (lambda: km.KLS(km.PerSite([1, 2]), dim=2), "one-dimensional"),
        (lambda: km.KLS(km.PerSite([1, 2]), km.PerSite([1, 2, 3])), "J has 2, E has 3"),
        (lambda: km.TASEP(km.PerSite([1, -2])), "q must lie in"),
        (lambda: km.TASEP(1, alpha=-1), "negative"),
        (lambda: km.PerSite(3), "a value for each site"),
        (lambda: km.TASEP(1, width=0), "width must be"),
        (lambda: km.Model({"10 -> 01": 1}, update="parallel", width=2), "random-sequential"),
        (lambda: km.Model({"|0 -> |1": 1, "01 -> 10": 1}, update="parallel"), "same site at once"),
    ],
)
def test_bad_chains(make, complaint):
    with pytest.raises(km.InputError, match=complaint):
        make()
