"""Tables that could be misread without a word, and workbooks."""

import io
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest

import klsmft as km
from klsmft.cli.configuration import starting_configuration

BODY = "2 30\n4 50\n7 60\n"
RIGHT = {"density": [2, 4, 7], "flux": [30, 50, 60]}
SWAPPED = "30 2\n50 4\n60 7\n"


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "data"

    return write


def columns(table):
    return {role: pytest.approx(column.tolist()) for role, column in table.items()}


@pytest.mark.parametrize(
    "text",
    [
        "Current 1/s   Mean density per cell\n" + SWAPPED,
        "Flow veh/h Density veh/km\n" + SWAPPED,
        "# col 2 = density\n# col 1 = current\n" + SWAPPED,
        "# 1: flux  2: density\n" + SWAPPED,
        "# Columns: flux, density\n" + SWAPPED,
        "# flux density\n" + SWAPPED.replace(" ", ","),
        "# flux against density, first run\n" + BODY,
        '"flux" "density"\n"1" 30 2\n"2" 50 4\n"5" 60 7\n',
        "density\tflux\nx\t2\t30\ny\t4\t50\nz\t7\t60\n",
        pd.DataFrame(RIGHT).to_string(),
        'note,c,F\n"rain,\nlane 2 shut",2,30\ndry,4,50\n"a\nb\nc",7,60\n',
        "critical density,c,flow,free flow speed\n9,2,30,1\n9,4,50,1\n9,7,60,1\n",
        "rho_max,k,current\n9,2,30\n9,4,50\n9,7,60\n",
        "density,flux,uncertainty [rho]\n2,30,1\n4,50,1\n7,60,1\n",
        "k (veh/km),flow (veh/h),error (veh/km)\n2,30,1\n4,50,1\n7,60,1\n",
        "statistic,density,flux\nmean,2,30\nmean,4,50\nmean,7,60\n",
    ],
)
def test_headings_in_any_form(text, file):
    assert columns(km.read_table(file(text))) == RIGHT


@pytest.mark.parametrize("heading", ["Density veh/km   Speed km/h", "k v", "rho velocity"])
def test_a_speed_gives_the_flux_aloud(heading, file):
    with pytest.warns(UserWarning, match="density × speed"):
        table = km.read_table(file(f"{heading}\n{BODY}"))
    assert table["flux"].tolist() == [60, 200, 420]


@pytest.mark.parametrize(
    ("heading", "cell", "errors"),
    [
        ("error (%)", "10", [3, 5, 6]),
        ("% error", "10", [3, 5, 6]),
        ("flux error [%]", "10%", [3, 5, 6]),
        ("error", "10 %", [3, 5, 6]),
        ("relative error", "0.1", [3, 5, 6]),
        ("error (flux)", "0.5", [0.5] * 3),
    ],
)
def test_an_error_may_be_a_share(heading, cell, errors, file):
    text = f"density,flux,{heading}\n" + BODY.replace(" ", ",").replace("\n", f",{cell}\n")
    assert columns(km.read_table(file(text))) == RIGHT | {"error": errors}


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("k\tflow\n5\t900\n20\t1.250\n", "1.25 or 1250.*--decimal"),
        ("k flow\n15 1.100\n20 1.250\n", "--decimal"),
        ("k|flow\n5|900\n20|1.250\n", "--decimal"),
        ("Flow veh/h  Occupancy percent\n" + SWAPPED, "--density-column"),
        ("# first the flux and then the density\n" + SWAPPED, "line 1 may be headings"),
        ("Stärke Kfz/h Dichte Kfz/km\n" + SWAPPED, "line 1 may be headings"),
        ("lane density,k,flow\n1,2,3\n4,5,6\n", "could each be the density"),
        ("density,error,flux\n1,2,3\n4,5,6\n", "--error-column 2"),
        ("k,flow,error\n1,20,\n2,30,\n9,1,1\n", "--error-column none"),
        ("k,flow,err\n1,20,0\n2,30,1\n9,1,1\n", "--error-column none"),
        *(
            (f"place,c,F\na,1,2\nb,2,5\nc,4,1\n{label},7,8\n", "line 5: .*(summary|sum of)")
            for label in ("Grand Total", "Subtotal:", "North total", "Summe", "Median", "", "合計")
        ),
        ("k,flow,note\n5,900,\n20,1,250,\n", "line 3: it has 4 cells.*1,250"),
        ("k,flow,note\n15,1,100,\n20,1,250,\n", "line 2: it has 4 cells"),
        ("k,flow,note\n5,900\n20,1,250\n", "line 3: .*1,250 is one number"),
        ("k,flow\n1,2" + " " * 200_000 + "\n", "line 2 has more than 10,000 spaces"),
    ],
    ids=lambda value: ascii(value[:40]),
)
def test_where_it_would_have_to_guess_it_asks(text, complaint, file):
    with pytest.raises(km.InputError, match=complaint):
        km.read_table(file(text))


def workbook(engine, **sheets):
    with pd.ExcelWriter(saved := io.BytesIO(), engine=engine) as writer:
        for name, table in sheets.items():
            pd.DataFrame(table).to_excel(
                writer, sheet_name=name, index=False, startrow=2, startcol=1
            )
    return saved.getvalue()


@pytest.mark.parametrize("engine", ["openpyxl", "odf"])
def test_workbooks(engine, file):
    data = {"note": ['a "b"\n# c', "", "x"], "density": [2, 4, 7], "flux": [1.125, 900, 1.875]}
    table = km.read_table(file(workbook(engine, notes={"by": ["me"]}, data=data)))
    assert table["flux"].tolist() == data["flux"] and table.lines.tolist() == [4, 5, 6]
    rates = {"site": [1, 2, 3], "rate": [1.125, 2, 3], "reads": [5, None, 7]}
    path = file(workbook(engine, data=data, Gene=rates))
    with pytest.raises(km.InputError, match="one of the sheets data, Gene"):
        km.read_table(path)
    assert list(km.read_rates(path, sheet="gene")) == rates["rate"]
    np.testing.assert_array_equal(km.read_profiles(path, sheet=2).values, [[5, np.nan, 7]])
    with pytest.raises(km.InputError, match="not a text file, but a workbook"):
        km.load_model(path)


def test_a_damaged_or_vast_workbook(file):
    whole = workbook("openpyxl", data=RIGHT)
    with pytest.raises(km.InputError, match="damaged"):
        km.read_table(file(whole[:-30]))
    book, saved = openpyxl.load_workbook(io.BytesIO(whole)), io.BytesIO()
    book.active["XFD1000000"] = 1
    book.save(saved)
    with pytest.raises(km.TooLargeError, match="10,000,000 cells"):
        km.read_table(file(saved.getvalue()))


def test_other_binary_files_are_named(file):
    hdf, arrays, archive = io.BytesIO(), io.BytesIO(), io.BytesIO()
    h5py.File(hdf, "w").close()
    np.savez(arrays, flux=[1, 2])
    with zipfile.ZipFile(archive, "w") as packed:
        packed.writestr("data.csv", BODY)
    kinds = {"HDF5": hdf, "NumPy": arrays, "archive": archive}
    for name, data in ((k, v.getvalue()) for k, v in kinds.items()):
        with pytest.raises(km.InputError, match=f"not a text file, but .*{name}"):
            km.read_table(file(data))


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("0,1,1,,\n", "line 1: '' is not"),
        (";1;0;1\n", "line 1: '' is not"),
        ("1\t0\t\t\n", "line 1: '' is not"),
        ("1\n0\n\n1\n0\n", "line 3: the state of a site is missing"),
        ("11\n01100110010\n", "line 1: 11 looks like the number"),
        ("10 0110011001\n", "line 1: 10 looks like the number"),
        ("1,0,0,1,1,0,1,0,0,1\n10\n", "line 2: 10 looks like the number"),
    ],
)
def test_a_configuration_that_would_have_another_length(text, complaint, file):
    with pytest.raises(km.InputError, match=complaint):
        starting_configuration(str(file(text)), 1)


PROFILES = [[5, 0, 7, 2, 9, 4, 4, 1], [6, 1, 8, 3, 7, 5, 3, 2]]


@pytest.mark.parametrize(
    "text",
    [
        "5 0 7 2 9 4 4 1\n6 1 8 3 7 5 3 2\n",
        "rep1,5,0,7,2,9,4,4,1\nrep2,6,1,8,3,7,5,3,2\n",
        "site;rep 1;rep 2\n"
        + "".join(f"{k};{a};{b}\n" for k, (a, b) in enumerate(zip(*PROFILES, strict=True))),
        "codon,reads_1,reads_2,GC\n"
        + "".join(f"ATG,{a},{b},0.5\n" for a, b in zip(*PROFILES, strict=True)),
        "replicate,position,count\n"
        + "".join(f"{r},{k},{x}\n" for r, row in enumerate(PROFILES) for k, x in enumerate(row)),
    ],
)
def test_profiles_in_any_layout(text, file):
    assert km.read_profiles(file(text)).values.tolist() == PROFILES


def test_profiles_of_several_genes(file):
    text = "gene,site,codon,density,error (%),mean density\n"
    text += "a,1,ATG,0.2,10,0.3\na,2,TTT,NA,,\nb,1,GCT,0.5,2,0.1\n"
    found = km.read_profiles(file(text), labels="codon")
    np.testing.assert_array_equal(found.values["a"], [[0.2, np.nan]])
    assert found.error["b"].tolist() == [[0.01]]
    assert (found.labels, found.mean_density) == (
        {"a": ["ATG", "TTT"], "b": ["GCT"]},
        {"a": 0.3, "b": 0.1},
    )
    for text, complaint in {
        "0.1 0.01\n0.3 0.02\n0.2 0.01\n": "--profile-column",
        "site,reads\n1,5\n2,6\n4,7\n": "site '4' follows '2'",
        "site,reads\n1,5\n2,many\n": "line 3: the value is 'many'",
    }.items():
        with pytest.raises(km.InputError, match=complaint):
            km.read_profiles(file(text))
