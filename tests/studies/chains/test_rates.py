"""Rates from tables and genes, and sweeps over them."""

import numpy as np
import pytest
import xarray as xr

import klsmft as km
from klsmft.cli import main
from klsmft.studies.chains.rates import rates_by_gene

CODONS = "codon,amino acid,rate\nAUG,M,2.5\ngct,A,4\nTTT,F,1.5\n"
GENES = ">one gene\nATGGCT\nTTTGCTTAA\n\n>two\natg uuu uuu gcu gcu aug\n"


@pytest.fixture
def file(tmp_path):
    def write(text, name="rates.txt"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "text",
    [
        "1.5\n2\n0.25\n",
        "rate\n1,5\n2\n0,25\n",
        "1.5, 2, 0.25",
        "A title\nrate\n1/s\n1.5\n2\n0.25\n",
        "ATG    1.5\nGCT    2\nTTT    0.25\n",
        "ATG 1,5\nGCT 2,0\nTTT 0,25\n",
        "# from a fit\nsite;k;error\n1;1,5;0,1\n2;2;0,1\n3;0,25;0,1\n",
        "0,1.5\n1,2\n2,0.25\n",
    ],
)
def test_a_column_of_rates(text, file):
    assert np.asarray(km.read_rates(file(text))).tolist() == [1.5, 2, 0.25]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("1.5\n2\n\n3\n4\n", "line 3: the rate is missing"),
        ("name,rate\nfirst,slow\nsecond,2\n", "line 2: the rate is missing"),
        ("about 1.5\n2\n3\n", "line 1: the rate is missing"),
        ("NA\n2\n3\n", "line 1: the rate is missing"),
        ("codon,rate\nATG,1\nGCT,\n", "line 3"),
        ("site,rate\n1,5\n2,6\n4,7\n", "line 4: site '4' follows '2'"),
        ("1,5\n2,7\n", "one number or two"),
        ("a b\n1.5 2\n3.5 1\n", "--rate-column"),
        ("x,rate\nA,1\nTotal,1\n", "summary"),
        ("words only", "no number"),
    ],
)
def test_a_table_that_would_need_a_guess(text, complaint, file):
    with pytest.raises(km.InputError, match=complaint):
        km.read_rates(file(text))


@pytest.mark.parametrize("infinite", ["inf", "-Inf", "Infinity", "∞"])
def test_an_infinite_rate_is_called_so_and_never_taken_for_a_heading(infinite, file):
    def read_codons(path):
        return km.read_genes(file("ATGGCT", "gene.txt"), path)

    for read, text, where in [
        (km.read_rates, "{}\n2\n3\n", "line 1"),
        (km.read_rates, "{},2,3,4\n", "column 1"),
        (km.read_profiles, "density\n0.2\n{}\n0.3\n", "line 3"),
        (read_codons, "codon,rate\nATG,{}\nGCT,2\n", "line 2"),
        (read_codons, "codon,rate\nATG,1\nGCT,2\nTAA,{}\n", "line 4"),
    ]:
        with pytest.raises(km.InputError, match=f"{where}: the (rate|value) is infinite"):
            read(file(text.format(infinite)))


def test_several_genes_from_one_table_of_rates(file):
    path = file("gene,rate\na,1\na,2\nb,3\nb,4\nc,5\nc,6\n")
    found = rates_by_gene(path, genes=["c", "a"])
    assert {name: list(rates) for name, rates in found.items()} == {"c": [5, 6], "a": [1, 2]}
    assert list(rates_by_gene(path, where={"gene": "b"})) == [None]
    with pytest.raises(km.InputError, match="one gene"):
        km.read_rates(path, gene=["c", "a"])


def test_genes(file):
    table = file(CODONS)
    genes = km.read_genes(file(GENES, "genes.fasta"), table)
    assert {name: list(rates) for name, rates in genes.items()} == {
        "one": [2.5, 4, 1.5, 4],
        "two": [2.5, 1.5, 1.5, 4, 4, 2.5],
    }
    assert list(km.read_genes(file("1 ATGTTT\n7 GCT", "plain.txt"), table)["plain"]) == [
        2.5,
        1.5,
        4,
    ]
    for text, complaint in {
        "ATGCCCGCT": "codon 2 .* is CCC",
        "ATGC": "4 nucleotides",
        "ATG\nMEL": "line 2: 'E'",
    }.items():
        with pytest.raises(km.InputError, match=complaint):
            km.read_genes(file(text, "bad.txt"), table)


def test_a_sweep_over_genes_resumes_and_is_saved(file, tmp_path):
    genes = km.read_genes(file(GENES, "genes.fasta"), file(CODONS))
    model = km.TASEP(alpha=[0.1, 0.5], width=2)
    study = {"parameters": {"q": genes}, "gradients": True, "checkpoint": tmp_path / "kept"}
    found = km.sweep(model, [2, 4], **study)
    assert found.q_name.values.tolist() == ["one", "two"]
    point, alone = found.sel(n=4, q=0, alpha=0.5), model.replace(q=genes["one"], alpha=0.5)
    np.testing.assert_allclose(
        point.density_profile, [*km.solve_exact(alone).density_profile, np.nan, np.nan]
    )
    np.testing.assert_allclose(point.site_dflux_dq[:4], km.flux_gradient(alone, 4).parameters["q"])
    (tmp_path / "kept" / "batch-000001.npz").unlink()
    xr.testing.assert_identical(km.sweep(model, [2, 4], **study), found)
    for name in ("genes.nc", "genes.csv"):
        km.save_sweep(found, tmp_path / name)
    xr.testing.assert_identical(km.load_sweep(tmp_path / "genes.nc"), found)
    other = {"q": genes | {"one": km.PerSite([1, 1, 1, 1])}}
    with pytest.raises(km.InputError, match="other settings"):
        km.sweep(model, [2, 4], **study | {"parameters": other})


@pytest.mark.slow
def test_a_sweep_over_the_ends_beside_simulation():
    found = km.sweep(km.TASEP(1, [0.2, 0.8], [0.4, 0.9]), 6, size=6, simulate={"sweeps": 1000})
    for name in ("flux", "density_profile"):
        assert (
            abs(found[f"simulated_{name}"] - found[name]) < 4.5 * found[f"simulated_{name}_error"]
        ).all()


@pytest.mark.slow
def test_the_commands(file, tmp_path, capsys):
    sequence, table = file("ATGGCTTTTGCTGCT", "gene.txt"), file(CODONS)
    gene = f"--sequence {sequence} --codon-table {table} --alpha 0.3 --width 2"
    plots = f"--plot {tmp_path}/a.png --control-plot {tmp_path}/b.png"
    assert main(f"profile {gene} --n 5 --exact --csv {tmp_path}/p.csv {plots}".split()) == 0
    rows = np.genfromtxt(tmp_path / "p.csv", delimiter=",", names=True)
    np.testing.assert_allclose(rows["density_n5"], rows["density_exact"])
    flux = f"{rows['flux_exact'][0]:.9g}"
    assert capsys.readouterr().out.count(flux) == 2
    for command in ("flux --n 5", "exact --size 5", "evolve --n 5 --times 1e4"):
        assert main(f"{command} {gene}".split()) == 0
        assert flux[:8] in capsys.readouterr().out
    assert main(f"derive --n 2 {gene}".split()) == 0 and "q[i]" in capsys.readouterr().out
    assert (
        main(
            [
                "phases",
                "--model",
                "tasep",
                "--q",
                "1",
                "--n",
                "1",
                "--left",
                "0.9",
                "--right",
                "0:0.4:5",
            ]
        )
        == 0
    )
    assert "maximal current 5 0.25 0.5" in " ".join(capsys.readouterr().out.split())
    assert main(f"profile --rates {table} --sequence {sequence} --alpha 1".split()) == 2
    assert "has 3 rates, but gene has 5 codons" in capsys.readouterr().err
