"""Every row of a file is used, masked, or named in a message."""

import io
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import klsmft as km
from klsmft.cli import main

NAN = np.nan
ERRORS = [
    *("#N/A", "#DIV/0!", "#NV", "#N/D", "#N/D!", "#N/B", "#I/T", "#YOK", "#HIÁNYZIK", "#Н/Д"),
    *("#¡DIV/0!", "#¿NOMBRE?", "#ДЕЛ/0!", "#ΔΙΑΙΡ./0!", "#NENÍ_K_DISPOZICI", "#VÆRDI!", "Err:502"),
]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rows")

    def write(content, name="data"):
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return folder / name

    return write


def profile(path, *columns):
    return km.read_profiles(path, *columns).values[0]


def xlsx(rows):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(saved)
    return saved.getvalue()


def edited(workbook, pattern, replacement):
    """A workbook with its XML changed to what another program writes."""
    saved, count = io.BytesIO(), 0
    with zipfile.ZipFile(io.BytesIO(workbook)) as old, zipfile.ZipFile(saved, "w") as new:
        for name in old.namelist():
            xml, found = re.subn(pattern, replacement, old.read(name))
            new.writestr(name, xml)
            count += found
    assert count
    return saved.getvalue()


def saved_by_pandas(table, form):
    if form not in ("openpyxl", "odf"):
        return table.to_csv(index=False, sep=form)
    table.to_excel(saved := io.BytesIO(), index=False, engine=form)
    return saved.getvalue()


@pytest.mark.filterwarnings("ignore:.*as masked")
@pytest.mark.parametrize("form", [",", ";", "\t", "|", " ", "openpyxl", "odf"])
@pytest.mark.parametrize("columns", [["density"], ["density", "error"]])
@pytest.mark.parametrize("gaps", [[0], [2, 3], [5], [0, 1, 4, 5]])
def test_a_row_of_empty_cells_is_a_masked_site_or_a_missing_rate(form, columns, gaps, file):
    values = np.array([0.3, 0.25, 0.2, 0.45, 0.1, 0.15])
    values[gaps] = NAN
    table = pd.DataFrame(dict.fromkeys(columns, values))
    np.testing.assert_array_equal(profile(file(saved_by_pandas(table, form))), values)
    rates = table.rename(columns={"density": "rate"})
    with pytest.raises(km.InputError, match=f"line {gaps[0] + 2}: the rate is missing"):
        km.read_rates(file(saved_by_pandas(rates, form)))


@pytest.mark.parametrize(
    ("text", "values", "message"),
    [
        ("density,error\n0.3,0.01\n,\n0.2,0.01", [0.3, NAN, 0.2], None),
        ("density\nNA\n0.3\n0.2\n", [NAN, 0.3, 0.2], None),
        ("NA\nnan\n0.3\n0.2\n", [NAN, NAN, 0.3, 0.2], None),
        ("codon,reads\nATG,\nGCT,NA\nTTT,5\n", [NAN, NAN, 5], None),
        ("ATG,NA\nGCT,7\nTTT,5\n", [NAN, 7, 5], None),
        (",density\n0,\n1,0.3\n2,0.2\n", [NAN, 0.3, 0.2], None),
        ('reads\n1,5\n""\nNA\n2,5\n', [1.5, NAN, NAN, 2.5], None),
        ("site,reads\n1,5\n,\n,\n4,7\n", [5, NAN, NAN, 7], None),
        ("density\n0.3\n\n0.2\n", [0.3, NAN, 0.2], "took line 3"),
        ("density\n\n0.3\n0.2\n", [NAN, 0.3, 0.2], "took line 2"),
        ("density\n-\n0.3\n0.2\n", [NAN, 0.3, 0.2], "took line 2"),
        ("density,error\n0.3,0.1\n0.2,0.1\n,\n", [0.3, 0.2, NAN], "took line 4"),
        (",0.3,,0.2,0.1\n", [NAN, 0.3, NAN, 0.2, 0.1], "took column 1"),
        ("0.3,0.2,0.1,\n", [0.3, 0.2, 0.1], "left out column 4"),
        ("site,reads\n1,5\n,\n2,7\n,\n", [5, 7], "left out lines 3, 5"),
        ("density,error\n0.3,0.1\n\n0.2,0.1\n", [0.3, 0.2], "left out line 3"),
        ("density\n\n0.3\n\n0.2\n", [0.3, 0.2], "left out lines 2, 4"),
        ("A run in May\n\n0.3\n0.2\n", [0.3, 0.2], "left out line 2"),
        ("density\n0.3\n#####\n0.2\n", [0.3, 0.2], "left out line 3"),
        ("density,error\n-,-\n0.3,0.1\n0.2,0.1\n", [0.3, 0.2], "left out line 2"),
        ("value\nfailed\n0.3\n0.2\n", [0.3, 0.2], "left out line 2"),
        ("reads,error\n4,1\n,\n5,1\n", [4, NAN, 5], None),
        ("density\n0.3\n0.2\n\n\n", [0.3, 0.2], None),
        ("A run in May\n\ndensity\n(1/codon)\n0.3\n0.2\n", [0.3, 0.2], None),
        ("#####\n#J/T is 2\n\n0.3\n#checked!\n# N/A: none\n0.2\n\n# end\n", [0.3, 0.2], None),
    ],
)
def test_rows_without_a_value_in_a_profile(text, values, message, file, recwarn):
    np.testing.assert_array_equal(profile(file(text)), values)
    said = [str(warning.message) for warning in recwarn]
    assert len(said) == bool(message) and all(message in each for each in said)


def test_the_numbers_of_the_sites_never_stand_in_for_missing_values(file):
    with pytest.raises(km.InputError, match="no column of densities or counts"):
        km.read_profiles(file("site,reads\n1,\n2,\n3,\n"))


def test_an_empty_row_inside_a_gene_and_between_genes(file):
    with pytest.warns(UserWarning, match="left out line 5"):
        found = km.read_profiles(file("gene,reads\na,5\n,\na,7\n,\nb,2\nb,9\n"))
    np.testing.assert_equal(found.values, {"a": [[5, NAN, 7]], "b": [[2, 9]]})
    assert found.description.endswith("masked (line 3)")
    with pytest.raises(km.InputError, match="line 3: the gene's name is missing"):
        km.read_profiles(file("gene,reads\na,5\n#REF!,6\na,7\n"))


@pytest.mark.parametrize("error", ERRORS)
def test_an_error_value_in_any_language_is_no_comment(error, file):
    text = f"{error}\n0.3\n{error}\n0.2\n{error}\n"
    np.testing.assert_array_equal(profile(file(text)), [NAN, 0.3, NAN, 0.2, NAN])
    with pytest.raises(km.InputError, match="line 3: the rate is missing"):
        km.read_rates(file(f"rate\n2\n{error}\n"))
    with pytest.raises(km.InputError, match="line 2: the density is"):
        km.read_table(file(f"density;flux\n{error};{error}\n1;2\n3;4\n"))
    with pytest.raises(km.InputError, match="line 2: the rate is missing"):
        km.read_genes(file("ATG", "gene"), file(f"rate,codon\n{error},AAA\n2,ATG\n"))
    with pytest.raises(km.InputError, match="line 2"):
        km.read_sequences(file(f"ATG\n{error}\nGCT\n"))


def test_an_error_value_in_another_code_page(file):
    text = "0,3\n#ЗНАЧ!\n#Н/Д\n0,25\n".encode("cp1251")
    np.testing.assert_array_equal(km.read_profiles(file(text), decimal=",").values[0, 1:3], NAN)


def test_an_empty_row_among_fluxes_or_codons_is_named(file):
    with pytest.warns(UserWarning, match="left out line 3"):
        table = km.read_table(file("density,flux\n1,2\n,\n3,4\n"))
    assert table.skipped[3] == "empty" and table["flux"].tolist() == [2, 4]
    with pytest.warns(UserWarning, match="left out line 3"):
        genes = km.read_genes(file("ATGGCT", "gene"), file("codon,rate\nATG,2\n,\nGCT,4\n"))
    assert list(genes["gene"]) == [2, 4]


def libre_office(cell):
    """An ods file whose first and last rates are this cell."""
    table = pd.DataFrame({"rate": [7, 0.3, 0.2, 7]})
    pattern = rb'<table:table-cell [^>]*value="7[^>]*>.*?</table:table-cell>'
    return edited(saved_by_pandas(table, "odf"), pattern, b"<table:table-cell " + cell)


@pytest.mark.parametrize(
    "stored", [None, b'"string" office:string-value=""', b'"float" office:value="0"']
)
def test_error_values_in_a_workbook(stored, file):
    cell = (
        b'table:formula="of:=1/0" office:value-type=%s><text:p>#DIV/0!</text:p></table:table-cell>'
    )
    rows = [["rate"], ["#DIV/0!"], [0.3], [0.2], ["#N/A"]]
    path = file(libre_office(cell % stored) if stored else xlsx(rows))
    np.testing.assert_array_equal(profile(path), [NAN, 0.3, 0.2, NAN])
    with pytest.raises(km.InputError, match=r"line 2: the rate is missing \(#DIV/0!\)"):
        km.read_rates(path)


def test_a_failed_row_among_the_fluxes_of_a_workbook(file):
    with pytest.raises(km.InputError, match="line 4: the density is '#N/A'"):
        km.read_table(file(xlsx([["density", "flux"], [1, 2], [3, 4], ["#N/A", "#DIV/0!"]])))


def with_results(workbook, result):
    """XlsxWriter stores 0 for every formula, where openpyxl stores nothing."""
    return edited(workbook, rb"<v ?/>|<v></v>", b"<v>%s</v>" % result)


@pytest.mark.parametrize("result", [b"", b"0"])
@pytest.mark.parametrize(
    ("read", "rows", "line"),
    [
        (km.read_rates, [["rate"], [2], [3], ["=1/2"]], 4),
        (km.read_rates, [["rate", "time"], ["=1/B2", 7], ["=1/B3", 4]], 2),
        (km.read_rates, [["site", "rate"], [1, 7], ["=A2+1", 4]], 3),
        (km.read_profiles, [["=1/2"], [0.3], [0.2]], 1),
        (km.read_table, [["density", "flux"], [0.1, "=A2*2"], [0.2, "=A3*2"]], 2),
    ],
)
def test_a_formula_that_was_never_calculated(read, rows, line, result, file):
    with pytest.raises(km.InputError, match=f"line {line}: .*never calculated: open .* save it"):
        read(file(with_results(xlsx(rows), result)))


def test_a_formula_without_a_result_in_an_ods_file(file):
    with pytest.raises(km.InputError, match=r"line 2: .*never calculated"):
        km.read_rates(file(libre_office(b'table:formula="of:=1/2"/>')))


def test_calculated_formulas_and_unused_ones_are_read(file):
    book = xlsx([["reads", "rate"], ["=1-1", 2], [5, 3]])
    assert list(km.read_rates(file(book))) == [2, 3]
    assert profile(file(with_results(book, b"4"))).tolist() == [4, 5]
    saved_by_excel = edited(with_results(book, b"0"), b' fullCalcOnLoad="1"', b"")
    assert profile(file(saved_by_excel)).tolist() == [0, 5]


def test_the_commands_name_such_rows(file, capsys):
    path = file("codon,density\nATG,0.2\n,\nGCT,0.3\nATG,0.2\n")
    assert main(f"fit-profile {path} --alpha 0.2 --beta 0.8 --n 1 --by codon".split()) == 0
    said = capsys.readouterr()
    assert "4 sites" in said.out and "masked (line 3)" in said.err
    path = file("rate\n2\n#N/D\n3\n")
    assert main(f"profile --rates {path} --alpha 0.2".split()) == 2
    assert "line 3: the rate is missing" in capsys.readouterr().err


@pytest.mark.parametrize(("read", "heading"), [(km.read_rates, "rate"), (profile, "density")])
@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    form=st.sampled_from([",", ";", "\t", "|", " ", "xlsx"]),
    others=st.sampled_from([(), ("error",), ("site",), ("codon",), ("site", "codon", "error")]),
    spoiled=st.sets(st.integers(0, 5), min_size=1, max_size=3),
    spoiler=st.just("")
    | st.sampled_from(["NA", "-", "?", "oops", "1/2", "=1/0", "#####", *ERRORS]),
    whole_row=st.booleans(),
)
def test_the_number_of_sites_never_changes_in_silence(
    read, heading, file, form, others, spoiled, spoiler, whole_row
):
    values = [0.31, 0.25, 0.2, 0.45, 0.1, 0.15]
    columns = {"site": range(1, 7), "codon": ["GCT"] * 6, heading: values, "error": [0.01] * 6}
    names = [name for name in columns if name in (heading, *others)]
    rows = [names, *([columns[name][k] for name in names] for k in range(6))]

    def saved():
        lines = (form.join(map(str, row)) or '""' for row in rows)
        return file(xlsx(rows) if form == "xlsx" else "\n".join(lines) + "\n")

    assert list(read(saved())) == values
    for k in spoiled:
        pairs = zip(names, rows[k + 1], strict=True)
        rows[k + 1] = [spoiler if whole_row or name == heading else x for name, x in pairs]
    lines = "|".join(str(k + 2) for k in spoiled)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            found = list(read(saved()))
        except km.InputError as error:
            assert re.search(rf"line ({lines})\b", str(error))
            return
    if len(found) == len(values):
        np.testing.assert_array_equal(
            found, [NAN if k in spoiled else x for k, x in enumerate(values)]
        )
    else:
        assert re.search(rf"left out lines? ({lines})\b", " ".join(str(w.message) for w in said))


def test_a_profile_that_starts_at_1_says_that_results_count_from_0(tmp_path):
    for first, said in ((0, False), (1, True)):
        (path := tmp_path / "gene.csv").write_text(f"position,reads\n{first + 1},7\n{first},5\n")
        found = km.read_profiles(path)
        assert found.values.tolist() == [[5, 7]]
        assert ("position 1 of the file is site 0" in found.description) == said
