"""The data reader, on one small table saved in many ways."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import klsmft as km

DENSITY, FLUX = [0.1, 0.25, 12.0], [0.09, -1.5e-3, 1680.5]
CLEAN = "density,flux\n0.1,0.09\n0.25,-1.5e-3\n12,1680.5\n"
BODY = CLEAN.partition("\n")[2]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "data.csv"

    def read(content, *columns, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return km.read_table(path, *columns, **options)

    return read


def european(text, delimiter):
    return text.replace(",", delimiter).replace(".", ",")


def with_columns(before, after, delimiter=","):
    rows = zip(before, CLEAN.replace(",", delimiter).splitlines(), after, strict=True)
    return "\n".join(delimiter.join(row) for row in rows)


SAVED = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   ").replace("\n", " \n  "),
    "padded": CLEAN.replace(",", " , "),
    "decimal commas": european(CLEAN, ";"),
    "decimal commas, tabs": european(CLEAN, "\t"),
    "decimal commas, spaces": european(CLEAN, " "),
    "decimal commas, quoted": 'c,F\n"0,1","0,09"\n"0,25","-1,5e-3"\n12,"1680,5"',
    "thousands": CLEAN.replace("1680.5", '"1,680.5"'),
    "thousands, European": european(CLEAN, ";").replace("1680", "1.680"),
    "Fortran, minus sign, percent": CLEAN.replace("-1.5e", "−1.5D").replace("0.25", "25%"),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": ("Messung Köln\n" + european(CLEAN, ";")).encode("cp1252"),
    "title": 'Flux against density, 5" pipe\nL,1000\nrun,3,seed,7\n\n' + CLEAN,
    "comments": "# flux, density\n" + CLEAN.replace("\n12", " # odd\n% 1,2\n\n,\n12") + "// end",
    "headings in a comment": "# J = 1, T = 2\n# rho J\n" + BODY.replace(",", " "),
    "no headings": BODY,
    "units": "DENSITY (veh/km), Flow [veh/h]\n" + BODY,
    "units between spaces": "Density (veh/km)  current [1/s]\n" + BODY.replace(",", " "),
    "units in the name": "meanDensity,flow_veh_h\n" + BODY,
    "row of units": "density,flux\nveh/km,1/s\n" + BODY,
    "heading of two lines": '"density\n(1/km)",flux\n' + BODY,
    "repeated headings": CLEAN.replace("\n12", "\ndensity,flux\n12"),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "extra columns": with_columns(["J", "1", "1", "1"], ["note", "", '"a, b"', "n/a"]),
    "row counter": with_columns(["", "0", "1", "2"], ["site", "A 1", "", "B 2"], "\t"),
    "counter called #": with_columns(["#", "0", "1", "2"], ["v", "1", "2", "3"]),
}


@pytest.mark.filterwarnings("ignore:.*left out line 7")
@pytest.mark.parametrize("name", SAVED)
def test_every_way_of_saving_gives_the_same_numbers(read, name):
    table = read(SAVED[name])
    assert {role: list(column) for role, column in table.items()} == {
        "density": DENSITY,
        "flux": FLUX,
    }


def test_columns_are_found_in_any_order_or_chosen(read):
    text = "Flow,T,flow error,Density,Q (1/h)\n1,2,3,4,5\n6,7,8,9,10"

    def first(*columns):
        return {role: column[0] for role, column in read(text, *columns).items()}

    assert first() == {"density": 4, "flux": 1, "error": 3}
    assert first({"flux": "q", "density": 2}) == {"density": 2, "flux": 5}
    assert first({"density": None, "error": None, "T": "T"}) == {"flux": 1, "T": 2}
    assert read("1 2 3\n4 5 6", {"density": "3", "flux": 1})["density"].tolist() == [3, 6]
    assert read("x,y\n1,2\n3,4", {"density": "x", "flux": "y"})["flux"].tolist() == [2, 4]
    cyrillic = "плотность;поток\n1;2\n3;4".encode("cp1251")
    assert read(cyrillic, {"density": 1, "flux": "Поток"}, encoding="cp1251")["flux"][0] == 2


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "no line holds two numbers"),
        ("speed,flow\n1,2\n3,4", r"none of the columns \(speed, flow\) is called density"),
        ("density,flux,Flow\n1,2,3", r"columns 2 \('flux'\) and 3 \('Flow'\) could each be"),
        ("density,J,speed\n1,2,3", "is called flux"),
        ("1,2,3\n4,5,6", "no headings.*--density-column"),
        ("density;flux\n12;1,680\n13;900", "'1,680' could be 1680 or 1.68.*--decimal"),
        ("density;flux\n12;1.680\n13;900", "'1.680' could be 1.68 or 1680"),
        (
            european(CLEAN, ";") + "0.5;1",
            "line 5: the density is '0.5', but the decimal mark is ','",
        ),
        (CLEAN + "0,5,0,2", "line 5: it has 4 cells"),
        (CLEAN + "0.5", "line 5: it has 1 cells"),
        ("c F v\n1 2 3\n4 6\n7 8 9", "line 3: it has 2 cells"),
        (CLEAN + "0.5,\n0.6,", r"line 5: the flux is missing \(and 1 more"),
        (CLEAN + "#N/A,0.5", "line 5: the density is '#N/A'"),
        (CLEAN + "0.5,1e999", "line 5: the flux is '1e999'"),
        ("density,flux\nnan,nan\n" + BODY, "line 2: the density is 'nan'"),
        ("0.5,n/a\n" + BODY, "line 1: the flux is 'n/a'"),
        ("site,c,F\na,1,2\nMean,1,2", "line 3: 'Mean' marks a summary"),
        ('c,F,note\n1,2,"a\n3,4,b"\n5,6,c', "line 2: a quotation mark is not closed"),
    ],
)
def test_doubt_is_explained(read, text, complaint):
    with pytest.raises(km.InputError, match=rf"data\.csv: .*{complaint}"):
        read(text)


def test_a_stated_decimal_mark_settles_the_doubt(read):
    text = "density;flux\n12;1,680\n13;900"
    assert [read(text, decimal=mark)["flux"][0] for mark in ".,"] == [1680, 1.68]


def test_invalid_rows_are_left_out_only_on_request_and_aloud(read):
    with pytest.warns(UserWarning, match="left out line 4: the flux is '-'"):
        table = read("Title\n" + CLEAN.replace("-1.5e-3", "-") + "# end", skip_invalid=True)
    assert table["density"].tolist() == [0.1, 12]
    assert table.lines.tolist() == [3, 5]
    assert list(table.skipped) == [1, 2, 4, 6]


MEASUREMENTS = {"1,2": (1, 2), "0.5,3": (0.5, 3)}
OTHER_LINES = ["density,flux", "1;2", "x", "", ",", "# c", "4,", ",5", "1,2,3", "#N/D,#N/D", "7 8"]


@pytest.mark.filterwarnings("ignore:.*left out")
@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.lists(st.sampled_from([*MEASUREMENTS, *OTHER_LINES]), max_size=8))
def test_every_line_is_accounted_for(read, others):
    """Enough sound rows follow to settle the delimiter and the width, so none may be refused."""
    lines = ["density,flux", *others, *[*MEASUREMENTS] * 9]
    table = read("\n".join(lines), skip_invalid=True)
    sound = {k: MEASUREMENTS[text] for k, text in enumerate(lines, 1) if text in MEASUREMENTS}
    rows = zip(table["density"], table["flux"], strict=True)
    assert dict(zip(table.lines, rows, strict=True)) == sound
    assert list(table.skipped) == [k for k, text in enumerate(lines, 1) if text and k not in sound]
