"""Rates from profiles. The data come from the full master equation wherever that can be solved."""

import json

import numpy as np
import pandas as pd
import pytest

import klsmft as km
from klsmft.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::klsmft.PhysicsWarning")

RATES = np.exp(np.random.default_rng(0).uniform(np.log(2), np.log(20), 400))


def exact(model, size=None):
    return np.asarray(km.solve_exact(model, size).density_profile)


def theory(rates, alpha, width):
    model = km.TASEP(km.PerSite(rates), alpha, width=width)
    return np.asarray(km.solve(model, 2 * width).density_profile)


def reads(density, per_site, seed, replicates=()):
    size = (*replicates, len(density))
    counts = np.random.default_rng(seed).poisson(per_site * density / density.mean(), size)
    return {"counts": counts, "mean_density": density.mean()}


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def deviations(found, truth):
    return (found.value - truth) / found.error


@pytest.mark.parametrize(("alpha", "width"), [(0.3, 1), (30, 1), (0.5, 3), (30, 3)])
def test_exact_rates_come_back(alpha, width):
    density = exact(km.TASEP(km.PerSite(RATES[:7]), alpha, width=width))
    found = km.fit_profile(km.TASEP(alpha=alpha, width=width), 7, density, free=["q"])
    np.testing.assert_allclose(found.model.parameters["q"], RATES[:7], rtol=1e-6)
    np.testing.assert_allclose(found.density_profile, density, rtol=1e-7)
    assert found.degrees_of_freedom == 0 and "for 1% of the mean" in str(found)


OTHERS = {
    "motors that drop off": ({"|0 -> |1": "a", "10 -> 01": 1, "1| -> 0|": "b", "1 -> 0": "k"}, {}),
    "a coupling of either sign": (
        {
            "|0 -> |1": "a",
            "100 -> 010": 1,
            "101 -> 011": "exp(-k - 0.5)",
            "1| -> 0|": "b",
            "10| -> 01|": 1,
        },
        {},
    ),
    "parallel": ({"|0 -> |1": "a", "10 -> 01": "1 - k", "1| -> 0|": "b"}, {"update": "parallel"}),
    "two states": (
        {
            "|0 -> |1": "a",
            "1 -> 2": 1,
            "20 -> 01": {"rate": "k", "displacement": 1},
            "2| -> 0|": "b",
        },
        {},
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x == "two states")) for x in OTHERS]
)
def test_any_parameters_of_any_rules(name):
    rules, options = OTHERS[name]
    truth = {"a": 0.3, "b": 0.4, "k": -0.7 if "sign" in name else 0.2}
    model = km.Model(rules, truth, **options)
    found = km.fit_profile(model.replace(a=0.5, b=0.5, k=0.5), 4, exact(model, 4), free="a,b,k")
    assert {k: v.value for k, v in found.parameters.items()} == pytest.approx(truth, rel=1e-4)


def test_errors_are_those_of_the_exact_jacobian():
    model, steps = km.TASEP(km.PerSite(RATES[:5]), 0.5), 1e-5 * np.eye(5)
    moved = [
        [exact(model.replace(q=km.PerSite(RATES[:5] + s * x))) for x in steps] for s in (1, -1)
    ]
    inverse = np.linalg.inv(np.subtract(*moved).T / 2e-5)
    found = km.fit_profile(model.replace(q=None), 5, exact(model), error=1e-4)
    np.testing.assert_allclose(found.covariance, 1e-8 * inverse @ inverse.T, rtol=1e-3)


def test_the_entry_rate_from_a_mean_density_alone():
    model = km.TASEP(km.PerSite(RATES[:8]), 0.7, width=3)
    found = km.fit_profile(model.replace(alpha=None), 8, mean_density=exact(model).mean())
    assert found.parameters["alpha"].value == pytest.approx(0.7, rel=1e-6)


def test_without_a_given_rate_the_answer_is_in_units_of_one():
    density = exact(km.TASEP(km.PerSite(RATES[:5]), 0.4))
    with pytest.warns(km.PhysicsWarning, match="in units of alpha"):
        found = km.fit_profile(km.TASEP(alpha=3), 5, density, free=["alpha", "q"])
    np.testing.assert_allclose(found.parameters["q"].value, RATES[:5] / 0.4, rtol=1e-6)
    assert found.units == ["alpha"]


@pytest.mark.slow
def test_errors_from_counts_are_calibrated():
    density, model = theory(RATES[:30], 0.3, 3), km.TASEP(alpha=0.3, width=3)
    fits = (km.fit_profile(model, 6, **reads(density, 200, seed)) for seed in range(20))
    assert 0.9 < rms([deviations(fit.parameters["q"], RATES[:30]) for fit in fits]) < 1.1


@pytest.mark.parametrize("kind", ["counts", "densities"])
def test_replicates_that_scatter_more_than_counting_does(kind):
    """Poisson's errors alone would be four times too small."""
    density, random = theory(RATES[:150], 0.2, 2), np.random.default_rng(1)
    noisy = density * random.gamma(50, 1 / 50, (6, 150))
    noisy[0, :40] = np.nan
    data = {"densities": noisy}
    if kind == "counts":
        counts = random.poisson(np.nan_to_num(noisy) * np.c_[[1e4, 3e4, 2e4] * 2])
        data = {"counts": counts + 0 * noisy, "mean_density": density.mean()}
    found = km.fit_profile(km.TASEP(alpha=0.2, width=2), 4, **data)
    assert 0.85 < rms(deviations(found.parameters["q"], RATES[:150])) < 1.2


@pytest.mark.parametrize("seed", range(3))
def test_sites_without_reads_and_masked_sites_are_left_open(seed):
    density = theory(RATES[:40], 0.1, 3)
    data = reads(density, 2000, seed)
    data["counts"][25] = 0
    data["mean_density"] = np.delete(density * (np.arange(40) != 25), [0, 12]).mean()
    with pytest.warns(km.PhysicsWarning, match=r"do not determine q\[0\], q\[12\], q\[25\]$"):
        found = km.fit_profile(km.TASEP(alpha=0.1, width=3), 6, **data, mask=[0, 12])
    assert "masked" in found.undetermined["q[12]"] and "nothing" in found.undetermined["q[25]"]
    rates = found.parameters["q"]
    assert np.isnan(rates.value[[0, 12, 25]]).all() and np.isinf(rates.error[[0, 12, 25]]).all()
    assert np.nanmax(abs(deviations(rates, RATES[:40]))) < 3.5


def test_the_inside_of_a_jam_is_left_open():
    rates = RATES[:40] * np.where(np.arange(40) == 20, 0.02, 1)
    density = theory(rates, 1, 1)
    found = km.fit_profile(km.TASEP(alpha=1), 2, density, error=np.r_[0.003, 0.02 * density[1:]])
    is_open = np.isnan(found.parameters["q"].value)
    assert is_open[:19].mean() > 0.8 and not is_open[20:].any()
    assert "as in a jam" in str(found)
    assert np.nanmax(abs(deviations(found.parameters["q"], rates))) < 1


@pytest.mark.slow
def test_noise_in_a_jam_gives_no_confident_wrong_rate():
    rates = RATES[:40] * np.where(np.arange(40) == 20, 0.03, 1)
    density, model = theory(rates, 1, 2), km.TASEP(alpha=1, width=2)
    found = [km.fit_profile(model, 4, **reads(density, 3000, k)).parameters["q"] for k in range(5)]
    z = np.array([deviations(each, rates) for each in found])
    assert np.isnan(z[:, :18]).mean() > 0.7 and np.isfinite(z[:, 21:]).mean() > 0.5
    assert rms(z) < 1.4


def genes(count, kinds):
    random = np.random.default_rng(2)
    sequences = {f"g{k}": random.integers(kinds, size=30 + k) for k in range(count)}
    alphas = {name: random.uniform(0.1, 0.5) for name in sequences}
    return sequences, alphas, {k: theory(RATES[v], alphas[k], 2) for k, v in sequences.items()}


@pytest.mark.slow
def test_codon_rates_from_many_genes():
    sequences, alphas, densities = genes(20, 61)
    data = {name: reads(x, 300, k) for k, (name, x) in enumerate(densities.items())}
    found = km.fit_profile(
        {name: km.TASEP(alpha=alpha, width=2) for name, alpha in alphas.items()},
        4,
        **{key: {name: each[key] for name, each in data.items()} for key in data["g0"]},
        labels={"q": sequences},
    )
    z = [deviations(found.parameters["q"][str(k)], RATES[k]) for k in range(61)]
    assert 0.8 < rms(z) < 1.25
    assert "fits the data within their errors" in str(found)


def test_each_gene_has_its_own_entry_rate():
    sequences, alphas, densities = genes(3, 4)
    model = km.TASEP(alpha=1, width=2).replace(alpha=None)
    found = km.fit_profile(model, 4, densities, labels={"q": sequences}, per_gene="alpha")
    assert found.units == ["alpha[g0]"]
    for name, alpha in alphas.items():
        assert found.parameters["alpha"][name].value == pytest.approx(alpha / alphas["g0"])
        truth = RATES[sequences[name]] / alphas["g0"]
        np.testing.assert_allclose(found.model[name].parameters["q"], truth, rtol=1e-6)


def test_a_wrong_model_is_said_not_to_fit():
    density = theory(RATES[:30], 0.3, 2)
    found = km.fit_profile(km.TASEP(5, 0.3, width=2), 4, density, error=1e-3, free="q")
    assert "does not fit" in str(found)


def test_bounds_hold():
    density = exact(km.TASEP(1, 0.3, 0.6), 5)
    found = km.fit_profile(
        km.TASEP(1, 0.1, 0.6), 5, density, error=0.1, free="alpha", bounds={"alpha": (0, 0.25)}
    )
    assert found.model.parameters["alpha"] == pytest.approx(0.25)


FLAT = np.full(12, 0.1)
LAST_THREE = [0] * 9 + [1] * 3


@pytest.mark.filterwarnings("ignore:the data do not determine")
@pytest.mark.parametrize(
    "mask",
    [
        LAST_THREE,
        np.array(LAST_THREE, float),
        np.array(LAST_THREE, bool),
        pd.Series(LAST_THREE),
        pd.Series(LAST_THREE, dtype="boolean"),
        np.nonzero(LAST_THREE),
        [9.0, 10.0, -1.0],
        {"a": LAST_THREE, "b": [9, 10, 11]},
    ],
)
def test_a_mask_is_flags_or_sites(mask):
    model = km.TASEP(1.0, 0.2, 0.8)
    found = km.fit_profile(model, 1, {"a": FLAT, "b": FLAT}, free="alpha", mask=mask)
    for gene in "ab":
        assert np.flatnonzero(np.isnan(found.measured[gene].value)).tolist() == [9, 10, 11]


@pytest.mark.parametrize("mask", ["0,0,0,0,0,0,0,0,0,1,1,1", "9:11,-1"])
def test_the_commands_mask_is_flags_or_sites(mask, tmp_path):
    np.savetxt(tmp_path / "in.csv", FLAT)
    options = f"--q 1 --beta 0.8 --n 1 --mask {mask} --residuals {tmp_path}/out.csv"
    assert main(f"fit-profile {tmp_path}/in.csv {options}".split()) == 0
    assert pd.read_csv(tmp_path / "out.csv")["measured"].isna().tolist() == LAST_THREE


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"densities": np.full(12, 0.6)}, "most of it is impossible"),
        ({"bounds": {"q": (10, 20)}}, "most of it is impossible: sites 0 to 11"),
        ({"densities": None, "counts": FLAT * 100}, "mean_density too"),
        ({"densities": None, "counts": FLAT * 100, "mean_density": 0.4}, "mean density of 0.4"),
        ({"densities": 0 * FLAT}, "all zero"),
        ({"mask": [12]}, "sites from 0 to 11"),
        ({"mask": LAST_THREE[1:]}, "a flag for each of the 12 sites"),
        ({"mask": 2 * np.array(LAST_THREE)}, "a flag for each"),
        ({"mask": [True, False]}, "a flag for each"),
        ({"mask": [0.5]}, "a flag for each"),
        ({"mask": [[0, 2], [5, 7]]}, "a flag for each"),
        ({"densities": None, "mean_density": 0.1, "size": 12, "mask": [3]}, "a mask needs"),
        ({"error": [1, 2]}, "shape"),
        ({"labels": {"q": "abc"}}, "list of 12 labels"),
        ({"model": km.TASEP()}, "needs an open chain"),
        ({"model": km.TASEP(km.PerSite([1] * 9), 1), "free": "q"}, "12 sites, and the chain 9"),
        ({"densities": {"a": FLAT}, "error": {"b": 0.1}}, "a: it is not among the chains b"),
        ({"densities": np.full(4000, 0.1)}, "3,000 values"),
    ],
)
def test_what_is_refused(change, complaint):
    given = {"model": km.TASEP(alpha=0.2, width=3), "n": 6, "densities": FLAT} | change
    with pytest.raises(km.InputError, match=complaint):
        km.fit_profile(**given)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    codons, rates = ["ATG", "GCT", "TTT", "GCT", "GCT", "TTT"], {"ATG": 2, "GCT": 5, "TTT": 3}
    density = exact(km.TASEP(km.PerSite([rates[x] for x in codons]), 0.4, width=2))
    rows = (f"{x},{value * 1e9:.0f}\n" for x, value in zip(codons, density, strict=True))
    (tmp_path / "reads.csv").write_text("codon,reads\n" + "".join(rows))
    (tmp_path / "gene.fa").write_text(">gene\n" + "".join(codons) + "TAA")
    common = f"fit-profile reads.csv --mean-density {density.mean()} --width 2 --n 6 --json a.json"

    def fitted(options):
        assert main(f"{common} {options} --plot a.png --residuals b.csv".split()) == 0
        return json.loads((tmp_path / "a.json").read_text())["rows"]

    for labels in ("--by codon", "--by codon --sequence gene.fa"):
        found = {row["label"]: row["value"] for row in fitted(f"--alpha 0.4 {labels}")}
        assert found == pytest.approx(rates, rel=1e-4)
    assert main([*common.split(), "--by", "codon", "--free", "alpha, q"]) == 0
    assert "q[GCT]" in capsys.readouterr().out
    found = [row["value"] for row in fitted("")]
    assert found == pytest.approx([*(rates[x] / 0.4 for x in codons), 1], rel=1e-4)
    assert "in units of alpha" in capsys.readouterr().out
    assert main(f"{common} --csv reads.csv".split()) == 2
