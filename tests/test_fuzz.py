"""Damaged input ends in a result or an `InputError`, soon, and in little memory."""

import random
import time
import tracemalloc

import pytest

import klsmft as km
from klsmft.cli.configuration import starting_configuration

pytestmark = pytest.mark.filterwarnings("ignore")

MODEL = """name = "ASEP"
format = 2
dim = 1
width = 1
symmetry = "mirror"
internal_states = false
[parameters]
q = { per_site = [1.0, 2] }
E = [2.0, inf]
[rules]
"|0 -> |1" = 0.5
"01 -> 10" = "q * exp(-E)"
"a[01]*0b <-> a[01]*1b" = ["(1 <= a + b) * q", "a == b"]
"110 -> 001" = { rate = "q / 10", displacement = 2 }
"""
TABLE = (
    'Title\n# c, F\nplace,density,flux,error (%)\n"a\nb",0.1,"1,200.5",2\nc,0.2,3e-2,1\nd,0.4,5,1\n'
)
PROFILE = (
    "gene\tsite\tcodon\treads 1\treads 2\na\t1\tATG\t5\t6\na\t2\tTTT\tNA\t1,5\nb\t1\tGCT\t0\t2\n"
)

READERS = {
    "rule": (
        ["110 -> 101", "|0 -> |1", "1*/02 -> 0*/12", "a[^0]0b <-> a0[^0]b", "a1b <-> a0b"],
        lambda text: km.Model({text: "q"}),
    ),
    "rate": (
        ["min(1, exp(-(4*J - E) / T))", "log10(2)^q / sqrt(abs(x) + 1e3)"],
        lambda text: km.Model({"10 -> 01": text}),
    ),
    "model": ([MODEL], km.load_model),
    "table": ([TABLE, "# columns: flux density\n1 2\n3 4\n", "k;v\n1,5;2\n3;4\n"], km.read_table),
    "rates": (["site,rate\n1,1.5\n2,2\n3,4\n", "ATG 1,5\nGCT 2,0\n", "1 2 3"], km.read_rates),
    "profiles": (
        [PROFILE, "1 2 3 4 5 6 7 9\n0 1 0 1 3 5 2 2\n", "density,err\n.1,2%\n.2,1%"],
        km.read_profiles,
    ),
    "genes": ([">a b\nATGGCT\nTAA\n>c\n1 aug uuu\n"], km.read_sequences),
    "configuration": (
        ["1,0,1\n0,0,1\n", "# a\n1100 10\n"],
        lambda path: starting_configuration(str(path), 1),
    ),
}
PIECES = [
    *"0129.,;:|*/^-+=<>()[]{}#%\"' \t\n\\eq\0é²",
    "->",
    "exp(",
    "9" * 30,
    "1e308",
    "nan",
    "true",
    "sep=",
]


def damaged(text, draw):
    for _ in range(draw.randint(1, 3)):
        start = draw.randrange(len(text) + 1)
        stop = min(start + draw.choice([0, 1, 1, 3, 20]), len(text))
        piece = draw.choice(["", draw.choice(PIECES), draw.choice(PIECES), text[start:stop] * 2])
        if draw.random() < 0.02 and len(text) < 1000:
            piece = (piece + draw.choice(["", *PIECES])) * draw.choice([40, 400, 9000])
        text = text[:start] + piece + text[stop:]
    return text


def attempt(kind, seed, path):
    """Whether the damaged sample was read."""
    samples, read = READERS[kind]
    draw = random.Random(seed)
    text = damaged(draw.choice(samples), draw)
    path.write_text(text, encoding="utf-8")
    try:
        read(text if kind in ("rule", "rate") else path)
    except km.InputError:
        return False
    return True


@pytest.mark.slow
@pytest.mark.parametrize("kind", READERS)
def test_damaged_input(kind, tmp_path):
    """The caps are far above any ordinary cost: they catch a quadratic or an endless one."""
    outcomes = set()
    tracemalloc.start()
    try:
        for seed in range(300):
            tracemalloc.reset_peak()
            start = time.process_time()
            outcomes.add(attempt(kind, seed, tmp_path / "input"))
            assert time.process_time() - start < 20, seed
            assert tracemalloc.get_traced_memory()[1] < 3e8, seed
    finally:
        tracemalloc.stop()
    assert outcomes == {True, False}
