"""Rates, genes and profiles in the layouts in which they are published."""

import gzip
import itertools

import numpy as np
import pytest

import klsmft as km
from klsmft.cli import main

CODONS = list(map("".join, itertools.product("TCAG", repeat=3)))
STOPS = ("TAA", "TAG", "TGA")
RATE = {codon: 1 + k / 8 for k, codon in enumerate(CODONS)}
GENE = ["ATG", "GGC", "TTA", "CAC", "TGA"]
READS = [7, 31, 12, 5, 44, 9, 18, 2, 26, 13]


@pytest.fixture
def file(tmp_path):
    def written(content, name="table.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return written


@pytest.fixture
def fasta(file):
    return file(">luc a reporter\n" + "".join(GENE) + "\n", "gene.fa")


def lines(heading, rows, mark=","):
    return "\n".join([heading, *(mark.join(map(str, row)) for row in rows)]).lstrip("\n") + "\n"


def table(heading="codon,rate", **changes):
    return lines(heading, (RATE | changes).items())


def listed(genes):
    return {name: np.ravel(values).tolist() for name, values in genes.items()}


@pytest.mark.parametrize("heading", ["dwell time", "Residence (ms)", "tau", "decoding_time"])
def test_times_are_not_taken_for_rates(heading, file, fasta):
    times = file(table(f"codon,{heading}"))
    with pytest.raises(km.InputError, match=r"seems to hold times.*--rate-kind times"):
        km.read_genes(fasta, times)
    assert listed(km.read_genes(fasta, times, kind="times")) == {"luc": [1 / RATE[x] for x in GENE]}
    by_site = file(lines(f"site,{heading}", enumerate([2, 4, 0.5])))
    with pytest.raises(km.InputError, match="seems to hold times"):
        km.read_rates(by_site)
    assert np.asarray(km.read_rates(by_site, kind="times")).tolist() == [0.5, 0.25, 2]


@pytest.mark.parametrize("heading", ["locus", "ID", "Bezeichnung"])
def test_two_genes_are_not_joined(heading, file):
    rows = [("act1" if k < 6 else "tub2", k % 6 + 1, x) for k, x in enumerate(READS)]
    found = km.read_profiles(file(lines(f"{heading}\tpos\treads", rows, "\t"))).values
    assert listed(found) == {"act1": READS[:6], "tub2": READS[6:]}
    rates = file(lines(f"{heading},site,rate", rows))
    with pytest.raises(km.InputError, match=r"2 genes \(act1, tub2\): choose one"):
        km.read_rates(rates)
    assert np.asarray(km.read_rates(rates, gene="tub2")).tolist() == READS[6:]


def test_a_column_that_may_be_genes_is_asked_about(file):
    path = file(lines("what,reads", [("ab"[k // 5], x) for k, x in enumerate(READS)]))
    with pytest.raises(km.InputError, match=r"genes or conditions.*--gene-column"):
        km.read_profiles(path)
    assert listed(km.read_profiles(path, gene_column="what").values)["b"] == READS[5:]
    assert km.read_profiles(path, where={"what": "a"}).values.tolist() == [READS[:5]]
    assert km.read_profiles(path, ignore="what").values.tolist() == [READS]


def test_positions_are_honoured(file):
    shuffled = file(lines("coordinate,count", [(13, 4), (11, 8), (12, 6), (14, 1)]))
    assert km.read_profiles(shuffled).values.tolist() == [[8, 6, 4, 1]]
    gaps = file(lines("pos,count", [(1, 4), (2, 8), (5, 6), (6, 1)]))
    with pytest.raises(km.InputError, match=r"line 4: site '5' follows '2'.*--missing"):
        km.read_profiles(gaps)
    assert km.read_profiles(gaps, missing="zero").values.tolist() == [[4, 8, 0, 0, 6, 1]]
    assert np.isnan(km.read_profiles(gaps, missing="mask").values[0, 2:4]).all()


@pytest.mark.parametrize("column", [None, 4])
def test_a_bedgraph_has_a_value_on_every_site_of_an_interval(column, file):
    rows = [("luc", 0, 2, 6), ("luc", 2, 3, 11), ("luc", 3, 7, 4)]
    path = file(lines("track type=bedGraph name=reads", rows, "\t"))
    assert km.read_profiles(path, column).values.tolist() == [[6, 6, 11, 4, 4, 4, 4]]
    with pytest.warns(UserWarning, match="sites in no interval are taken as 0"):
        found = km.read_profiles(file(lines("", rows[::2], "\t")), column)
    assert found.values.tolist() == [[6, 6, 0, 4, 4, 4, 4]]
    two = file(lines("", [*rows, ("gfp", 0, 3, 9)], "\t"))
    assert listed(km.read_profiles(two, column).values)["gfp"] == [9, 9, 9]


def test_a_sequence_that_is_not_one_gene_is_doubted(file):
    with pytest.warns(km.PhysicsWarning, match="no start codon and a stop inside, at codon 4"):
        km.read_sequences(file(">mRNA\nCCCATGAAATAGCCCAAA\n"))
    with pytest.warns(km.PhysicsWarning, match="lines that each start as a gene does"):
        km.read_sequences(file("ATGAAACCC\nATGGGGTTT\n"))


def test_a_gene_on_each_line(file):
    rows = [["act1", *READS], ["tub2", *READS[::-1]]]
    even = file(lines(",".join(["gene", *map(str, range(1, 11))]), rows))
    assert listed(km.read_profiles(even).values) == {"act1": READS, "tub2": READS[::-1]}
    ragged = file(lines("", [rows[0], rows[1][:7]], " "))
    assert listed(km.read_profiles(ragged).values) == {"act1": READS, "tub2": READS[:3:-1]}
    assert list(km.read_profiles(ragged, genes="tub2").values) == ["tub2"]


@pytest.mark.parametrize("pair", ["counts control,counts drug", "reads 30C,reads 37C", "t0,t60"])
def test_conditions_are_not_replicates(pair, file):
    path = file(lines(pair, zip(READS, READS[::-1], strict=True)))
    with pytest.raises(km.InputError, match=r"2 columns could be the profile.*--profile-column"):
        km.read_profiles(path)
    assert km.read_profiles(path, 2).values.tolist() == [READS[::-1]]
    assert km.read_profiles(path, "all").values.shape == (2, 10)


def test_a_name_whose_case_varies(file):
    rows = [("TUB2" if k % 4 else "Tub2", k, x) for k, x in enumerate(READS)]
    with pytest.warns(UserWarning, match="taken as one gene"):
        found = km.read_profiles(file(lines("gene,site,reads", rows)))
    assert listed(found.values) == {"Tub2": READS}


def test_a_stop_codon_with_the_rate_0(file, fasta):
    with pytest.warns(km.PhysicsWarning, match="stop codon TGA has the rate 0, which blocks"):
        km.read_genes(fasta, file(table(**dict.fromkeys(STOPS, 0))))


@pytest.mark.parametrize("nothing", ["", "NA", "-"])
def test_stop_codons_without_a_rate(nothing, file, fasta):
    found = km.read_genes(fasta, file(table(**dict.fromkeys(STOPS, nothing))))
    assert listed(found) == {"luc": [RATE[x] for x in GENE[:-1]]}


def test_a_row_that_is_no_codon(file, fasta):
    with pytest.warns(UserWarning, match="line 66, with no codon"):
        found = km.read_genes(fasta, file(table(initiation=0.1)))
    assert listed(found) == {"luc": [RATE[x] for x in GENE]}


def test_the_layouts_of_codon_databases(file, fasta):
    cells = [f"{x.replace('T', 'U')} {RATE[x]:6.3f}({k + 100:6})" for k, x in enumerate(CODONS)]
    blocks = "\n".join("  ".join(cells[k::16]) + "\n" * (k % 4 == 3) for k in range(16))
    across = lines("\t".join(["Species", *CODONS]), [["E. coli", *RATE.values()]], "\t")
    for text in (blocks, across):
        assert listed(km.read_genes(fasta, file(text))) == {"luc": [RATE[x] for x in GENE]}


def test_gzip(file, fasta):
    packed = file(gzip.compress(fasta.read_bytes()), "gene.fa.gz")
    found = km.read_genes(packed, file(gzip.compress(table().encode())))
    assert listed(found) == {"luc": [RATE[x] for x in GENE]}
    with pytest.raises(km.InputError, match="archive is damaged"):
        km.read_sequences(file(packed.read_bytes()[:-12]))
    bomb = file(gzip.compress(b"ATG" * 2**20) * 1000)
    with pytest.raises(km.TooLargeError, match="unpacked, is larger than the limit"):
        km.read_sequences(bomb)


def test_sound_genes_among_others(file, capsys):
    genes = file(">a\nATGAAATAA\n>b\nATGAAAT\n>c\nATGCCCGGGTAA\n", "genes.fa")
    with pytest.warns(UserWarning, match="left out 1 of 3 genes. 'b': it has 7 nucleotides"):
        assert list(km.read_sequences(genes)) == ["a", "c"]
    assert km.read_sequences(genes, "c") == {"c": ["ATG", "CCC", "GGG", "TAA"]}
    with pytest.raises(km.InputError, match="7 nucleotides"):
        km.read_sequences(genes, "b")
    rates = file(table())
    assert main(f"profile --sequence {genes} --codon-table {rates} --gene c --alpha 1".split()) == 0
    said = " ".join(capsys.readouterr().err.split())
    assert "1 gene (c), 4 codons" in said and "64 codons: values from" in said


def test_titles_with_the_same_first_word(file):
    found = km.read_sequences(file(">gfp wild type\nATGAAA\n>gfp recoded\nATGAAG\n"))
    assert found == {"gfp wild type": ["ATG", "AAA"], "gfp recoded": ["ATG", "AAG"]}


def test_a_comment_is_not_the_headings(file):
    text = "# the read count on each site\nposition mean\n" + lines("", enumerate(READS), " ")
    assert km.read_profiles(file(text), "mean").values.tolist() == [READS]


def test_the_advice_for_a_table_without_headings_can_be_followed(file, capsys):
    command = "fit-profile {} --mean-density 0.02 --alpha 0.1 --n 1 --by {}"
    path = file(lines("", zip("xyxzyxzzyx", READS, strict=True), " "))
    assert main(command.format(path, "kind").split()) != 0
    assert "--parameter-column" not in capsys.readouterr().err
    assert main(command.format(path, 1).split()) == 0
    assert "q[z]" in capsys.readouterr().out
    path = file(lines("", zip(GENE[:2] * 5, READS, strict=True), " "))
    assert main(command.format(path, "codon").split()) == 0
    assert "q[GGC]" in capsys.readouterr().out
