"""Model files, as klsmft writes them and as people type and save them."""

import math
import tomllib

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from samples import DATA

import klsmft as km
from klsmft.models.model_file import MAX_BYTES, example_names, model_to_toml

CLEAN = """\
[parameters]
q = 1.0
"é" = -2.0

[rules]
"10 -> 01" = "q"
"01 -> 10" = "q * exp(é)"
"""
EXPECTED = km.Model({"10 -> 01": "q", "01 -> 10": "q * exp(é)"}, {"q": 1, "é": -2})


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "model.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return km.load_model(path)

    return load


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_saved_on_any_system(load, encoding, line_end):
    assert load(CLEAN.replace("\n", line_end).encode(encoding)) == EXPECTED


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("->", "→"),
        (" -> ", "->"),
        ("10 -> 01", " 1 0  -->\t0 1 "),
        ('"10 -> 01"', "10 -> 01"),
        ('"é"', "é"),
        ("(é)", "(e\u0301)"),
        ('"q"', "“q”"),
        (" = ", "\u00a0=\u00a0"),
        ("-2.0", "−2"),
        ("[rules]", "  [ Rules ]  # hops"),
    ],
)
def test_files_as_people_type_them(load, clean, typed):
    assert load(CLEAN.replace(clean, typed)) == EXPECTED


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("", r"needs a \[rules\] table"),
        (CLEAN.replace("[rules]", "[rule]"), "did you mean 'rules'"),
        (CLEAN + '[Rules]\n"1 -> 0" = 1', "'Rules' is given twice"),
        (CLEAN + '"10 -> 01" = 2', "10 -> 01.*given twice"),
        (CLEAN.replace('"q"', "q"), "line 6.*a formula needs quotes"),
        (CLEAN.replace("1.0", "1,5"), "line 2.*a decimal a point"),
        (CLEAN.replace("1.0", "true"), "q must be a real number"),
        (CLEAN.replace("1.0", "nan"), "q must be a number"),
        (CLEAN.replace("1.0", "-1"), "rule '10 -> 01'.*negative"),
        (CLEAN.replace("q *", "p *"), "rule '01 -> 10'.*unknown parameter 'p'"),
        (CLEAN + 'update = "parallel"', "update must stand at the top"),
        ("format = 7\nfuture = 1\n" + CLEAN, "format 7.*upgrade"),
        (CLEAN.replace("1.0", "{ times = [1, 1], values = [1, 2] }"), "q: .*increasing order"),
        (CLEAN.replace("1.0", "{ times = [0, 1], values = [1] }"), "q: .*as many values"),
        (CLEAN.replace("1.0", "{ times = [0], values = [1], periode = 2 }"), "mean 'period'"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("#" * (MAX_BYTES + 1), "larger than the limit of 10 MB"),
        (b"PK\x03\x04\x00\x00binary", "not a text file"),
    ],
    ids=lambda value: repr(value[-20:]),
)
def test_a_bad_file_is_refused_by_name(load, content, complaint):
    with pytest.raises(km.InputError, match=f"model.toml.*{complaint}"):
        load(content)


NAMES = ["E", "I", "N", "S", "P", "c", "t", "beta", "lambda", "inflow", "ε", "inf", "name", "dim"]


@pytest.mark.parametrize(
    "model",
    [
        km.KLS(J=-1 / 3, E=math.inf, T=1e-300),
        km.KLS(J=[[1], [2]], E=[0.1, 0.2], dim=2, acceptance="glauber"),
        km.NagelSchreckenberg(0.25),
        km.KLS(0, 1, 1, lattice="honeycomb", energies={"B": km.Schedule({0: [0, 1], 1 / 3: 2}, 1)}),
        km.Model({"10 → 01": " + ".join(NAMES)}, {name: k for k, name in enumerate(NAMES)}),
        km.Model({"10 -> 01": " + ".join(NAMES)}, name='a "name"\\\n\x7f 𝛽'),
        km.Model({"10 -> 01": np.int64(2), "01 -> 10": np.float64(0.1)}, dim=2),
        km.Model({"10 -> 02": {"rate": "q", "displacement": [1, 0]}, "2 -> 1": {"rate": 1}}),
        *map(km.example_model, example_names()),
    ],
    ids=lambda model: ascii(model.name),
)
def test_a_saved_model_reads_back_the_same(tmp_path, model):
    km.save_model(model, tmp_path / "saved.toml")
    loaded = km.load_model(tmp_path / "saved.toml")
    assert loaded == model
    assert loaded.name == model.name


@settings(derandomize=True, database=None, deadline=None)
@given(st.text(min_size=1))
@example('\t\\t\x00\x1b,\n]\r\n"""\u2028 = 0\n')
def test_any_name_is_written_as_valid_toml(name):
    assert tomllib.loads(model_to_toml(km.Model({"1 -> 0": 1}, name=name)))["name"] == name


@pytest.mark.parametrize("version", [2, 3, 4, 5, 6, "6-lanes"])
def test_the_text_of_a_model_is_as_released(version):
    """Checkpoints compare this text, and the order of rules and parameters must survive."""
    stored = DATA / f"model-format-{version}.toml"
    assert model_to_toml(km.load_model(stored)) == stored.read_text(encoding="utf-8")
    rules = {"10 <-> 02": [{"rate": "ε", "displacement": 1}, {"rate": 2, "displacement": -1}]}
    model = km.Model(rules | {"2 -> 1": "a\t+ 1"}, {"ε": [[1], [1e-7]], "a": 1})
    assert model_to_toml(model).splitlines()[5:] == [
        "[parameters]",
        '"ε" = [[1.0], [1e-07]]',
        "a = 1.0",
        "",
        "[rules]",
        '"10 <-> 02" = [{ rate = "ε", displacement = 1 }, { rate = 2, displacement = -1 }]',
        '"2 -> 1" = "a\\t+ 1"',
    ]


def test_format_1_stays_readable():
    stored = km.load_model(DATA / "model-format-1.toml")
    rules = {
        "10 -> 01": "q * min(1, exp(E))",
        "1*0 -> 0*1": 0.5,
        "20 -> 01": {"rate": "lambda * ε * ε", "displacement": (0, 1)},
    }
    assert stored == km.Model(rules, {"lambda": 4, "ε": [0.25, 0.5], "E": math.inf, "q": None})
    assert stored.name == 'stored "model"'


def test_missing_files_and_examples(tmp_path):
    with pytest.raises(km.InputError, match=r"cannot read .*absent\.toml"):
        km.load_model(tmp_path / "absent.toml")
    with pytest.raises(km.InputError, match="did you mean 'contact-process'"):
        km.example_model("contact_process")


def test_a_setting_under_the_parameters_is_refused_and_an_idle_parameter_named(load):
    with pytest.raises(km.InputError, match="dim must stand at the top"):
        load(CLEAN.replace("[rules]", "dim = 2\n[rules]"))
    with pytest.warns(UserWarning, match="no rate uses the parameter width, k"):
        load(CLEAN.replace("[rules]", "width = 9\nk = 1\n[rules]"))


def test_a_guessed_encoding_is_reported_only_if_it_shows(load, recwarn):
    plain = CLEAN.replace("é", "x")
    load(("# частица\n" + plain).encode("cp1251"))
    assert not recwarn
    with pytest.warns(UserWarning, match="encoding was guessed"):
        load(('name = "частица"\n' + plain).encode("cp1251"))


@pytest.mark.parametrize(("one", "other"), ["μµ", "µμ", "εϵ", "φϕ", "ΩΩ"])
def test_letters_that_look_alike_are_one_name(one, other):
    model = km.Model({"10 -> 01": f"2 * {other}"}, {one: 1}).replace({other: 3})
    assert model == km.Model({"10 -> 01": f"2 * {one}"}, {one: 3})
    assert len(km.Model({"10 -> 01": one, "01 -> 10": other}).parameters) == 1


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (CLEAN.replace("1.0", "[" * 40 + "1" + "]" * 40), "nested 40 deep"),
        (CLEAN.replace('"q"', "9" * 400), "beyond 1e308"),
        (CLEAN.replace("1.0", "9" * 400), "q must be a real number"),
        (CLEAN.replace("q =", "q" + " " * 200_000), "spaces in a row"),
        ("a." * 100_000 + "a = 1", "nested too deeply"),
        (CLEAN.replace('"q"', '"sin(q)"'), r"unknown function 'sin' \(known"),
    ],
    ids=range(6),
)
def test_what_is_beyond_reason_is_refused(load, content, complaint):
    with pytest.raises(km.InputError, match=complaint):
        load(content)
