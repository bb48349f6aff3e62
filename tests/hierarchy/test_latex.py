"""Printed equations: the paper's notation, faithful text, and LaTeX that pdflatex sets cleanly."""

import json
import os
import pickle
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import klsmft as km
from klsmft.hierarchy.printing.blocks import Block, Label, Line, Over
from klsmft.hierarchy.printing.boxes import break_lines
from klsmft.hierarchy.printing.latex import LatexNotation
from klsmft.hierarchy.printing.notation import Notation
from klsmft.hierarchy.printing.pages import latex_document, text_page
from klsmft.models.rates.expressions import parse_expression

AWKWARD_NAMES = (
    "E I N S P F c t e w_1 beta β lambda inflow a_b a_b_c _x x_ k12 ε ϵ epsilon Δμ µ μ Ω "
    "größe é ñ_ø ж 温度 x² ℓ"
)
LONG_RATE = " + ".join(f"{k}.5 * a^{k} * exp(-{k} * b / (1 + a)) / ({k} + b)" for k in range(1, 21))
AWKWARD = {
    "names": km.Model(
        {"10 -> 01": " + ".join(AWKWARD_NAMES.split()), "01 -> 10": "exp(-e * lambda * ε)"},
        name=r"50% of a_b & {c} #1 $x$ ~^ \input{x} <é> ж" + "\n\n" + "W" * 90,
    ),
    "long": km.Model(
        {
            "10 -> 01": LONG_RATE,
            "01 -> 10": f"exp(-({LONG_RATE}))",
            "11 -> 10": f"1 / sqrt({LONG_RATE})",
            "00 -> 10": f"a^({LONG_RATE})",
            "1 -> 0": "max(a, " * 18 + "W" * 200 + ")" * 18,
            "0 -> 1": "*".join(f"M{k}" for k in range(60)) + " * 1.5e-9",
        }
    ),
    "wide": km.Model({"110000000001 -> 101000000001": "q", "1*0 -> 0*1": "q / 3"}),
}


def squeezed(text):
    return re.sub(r"\s|\\,|\\mkern3mu|\\\\|&|\{\}", "", text)


def exact_and_closed(model, n, **options):
    exact = km.derive(model, n)
    return [equations.latex(standalone=True, **options) for equations in (exact, km.close(exact))]


def test_pair_equation_reads_as_in_the_paper():
    paper = r"""\frac{dP_{2}(0,0)}{dt} = -\min[1,e^{-\beta(E+4J)}] P_{4}(0,0,1,1)
        + \min[1,e^{\beta(E+4J)}] P_{4}(0,1,0,1) + \min[1,e^{\beta(-E+4J)}] P_{4}(1,0,1,0)
        - \min[1,e^{\beta(E-4J)}] P_{4}(1,1,0,0) \end"""
    exact = km.derive(km.KLS(), 2)
    for printed in (exact.latex("00"), exact.latex(), exact._repr_latex_()):
        assert squeezed(paper).removesuffix(r"\end") in squeezed(printed)
        assert r"\beta=\frac{1}{T}" in squeezed(printed)
    assert squeezed(paper) in squeezed(exact["00"]._repr_latex_())


def test_one_pattern_gives_one_equation_and_all_give_the_flux():
    exact = km.derive(km.TASEP(), 2)
    assert exact.latex("11").count("{dt}") == 1
    assert "F" not in exact.latex("11")
    assert exact.latex().count("{dt}") == 4
    assert "F=qP_{2}(1,0)" in squeezed(exact.latex())
    with pytest.raises(km.InputError, match="no equation for '111'"):
        exact.latex("111")


def test_values_are_put_in_neatly():
    assert "e^{8+2E}" in squeezed(km.derive(km.KLS(J=-1, T=0.5), 2).latex("00"))
    assert r"e^{-7\beta}" in squeezed(km.derive(km.KLS(J=1, E=3), 2).latex("00"))
    numeric = squeezed(km.derive(km.KLS(J=1, E=3, T=0.5), 2).latex("00"))
    assert r"-8.31529\times10^{-7}P_{4}(0,0,1,1)+P_{4}(0,1,0,1)" in numeric
    assert "beta" not in numeric


def test_putting_values_in_early_changes_no_number():
    early = km.derive(km.KLS(J=-0.7, T=0.3), 2)["00"].rhs
    late = km.derive(km.KLS(), 2)["00"].rhs.subs({"J": -0.7, "T": 0.3})
    point = {s: 0.1 * k for k, s in enumerate(sorted(late.free_symbols, key=str), 1)}
    assert float(early.subs(point)) == pytest.approx(float(late.subs(point)), rel=1e-13)


def test_named_rates_are_listed_if_used_and_avoid_the_parameters():
    text = km.derive(km.KLS(), 2).text("00", named_rates=True)
    assert "= -w_5 P(0011) + w_2 P(0101) + w_6 P(1010) - w_3 P(1100)" in text
    assert "w_5 = min(1, exp(-(E + 4 J)/T))" in text
    assert "w_1" not in text
    clash = km.derive(km.Model({"10 -> 01": "2 * w_1 * F"}), 1).text(named_rates=True)
    assert "j = k_1 P(10)" in clash
    assert "k_1 = 2 F w_1" in clash


def test_small_closed_systems_are_substituted_and_larger_ones_have_a_where_list():
    small, large = (km.close(km.derive(km.TASEP(), n)).text() for n in (2, 3))
    assert "where" not in small
    assert "(1 - c - P(10))" in small
    used = set(re.findall(r"P\((\d+)\)", large))
    defined = set(re.findall(r"P\((\d+)\)(?:/dt)? =", large))
    assert used == defined
    assert "P(000) = 1 - c - P(10) - P(100)" in large


def test_parallel_update_species_and_grids():
    traffic = squeezed(km.derive(km.NagelSchreckenberg(), 2).latex("10"))
    assert r"\DeltaP_{2}(1,0)=" in traffic
    assert "(1-p)^{2}P_{4}(1,0,1,0)" in traffic
    species = km.derive(km.example_model("two-species"), 1).text()
    assert "F_1 = P(10) + 0.3 P(12)" in species
    assert "F_2 = -0.3 P(12) + 0.4 P(20)" in species
    grid = km.derive(km.Model({"1*/01 -> 0*/11": "q"}), 2).latex()
    assert r"P_{3}{\left(\begin{smallmatrix}1&\cdot\\0&1\end{smallmatrix}\right)}" in grid


def test_no_two_parameters_look_alike():
    names = AWKWARD_NAMES.split()
    notation = LatexNotation(names=names)
    written = {name: notation.box(sympy.Symbol(name)).source.strip() for name in names}
    assert len(set(written.values())) == len(names)
    assert written["lambda"] == r"\lambda"
    assert written["inflow"] == r"\mathrm{inflow}"
    assert written["a_b"] == "a_{b}"
    assert notation.box(parse_expression("exp(e)")).source == r"\mathrm{e}^{e}"


FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "c", "2", "3", "0.25", "1.5e-7"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/^"), inner),
        st.builds("{}({})".format, st.sampled_from(["-", "exp", "sqrt", "tanh", "log"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
    ),
    max_leaves=10,
)


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(FORMULAS)
def test_broken_text_reads_back_as_the_same_formula(formula):
    point = {"a": 0.7, "b": 1.3, "c": 0.4}
    try:
        expression = parse_expression(f"({formula}) * (a - c)")
        expected = float(expression.subs(point))
    except (ValueError, TypeError, OverflowError):  # not a real number at this point
        return
    lines = break_lines(Notation([sympy.Symbol("c")]).box(expression), 20)
    assert max(map(len, lines)) <= 20
    products = re.sub(r"(?<=[\w)]) (?=[\w(])", "*", "".join(lines))
    assert float(parse_expression(products).subs(point)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("width", [40, 88])
@pytest.mark.parametrize("model", [km.KLS(), *AWKWARD.values()], ids=["KLS", *AWKWARD])
def test_text_keeps_to_its_width(model, width):
    text = km.close(km.derive(model, 3)).text(width=width)
    assert max(map(len, text.splitlines())) <= width


def test_huge_sets_are_previewed():
    exact = km.derive(km.KLS(), 10)
    for shown in (repr(exact), exact._repr_latex_()):
        assert "of 1024 equations" in shown
        assert len(shown) < 40_000
    assert str(km.derive(km.KLS(), 6)).count("/dt") == 64


def test_an_equation_is_an_ordinary_sympy_equation():
    equation = km.derive(km.TASEP(), 2)["11"]
    plain = sympy.Eq(equation.lhs, equation.rhs)
    assert equation == plain == pickle.loads(pickle.dumps(equation))
    assert plain in {equation}
    assert "2P_{3}(1,0,1)" in squeezed(equation.subs("q", 2)._repr_latex_())
    assert sympy.latex(equation.lhs) == r"\frac{dP_{2}(1,1)}{dt}"


def test_kls_compiles_for_one_to_six_sites(compiles):
    compiles(*(document for n in range(1, 7) for document in exact_and_closed(km.KLS(), n)))


def test_other_models_and_options_compile(compiles):
    models = [km.KLS(J=-1, T=3.4), km.KLS(J=1, E=3, T=0.5), km.KLS(acceptance="glauber")]
    models += [km.NagelSchreckenberg(), km.example_model("two-species")]
    compiles(
        *(document for model in models for n in (2, 3) for document in exact_and_closed(model, n)),
        *exact_and_closed(km.KLS(), 4, named_rates=True),
        *exact_and_closed(km.NagelSchreckenberg(), 4, named_rates=True),
        km.close(km.derive(km.KLS(), 10)).latex("1000000000", standalone=True),
    )


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_models_compile(compiles, name):
    model = AWKWARD[name]
    compiles(*exact_and_closed(model, 1), *exact_and_closed(model, 2, named_rates=True))


@pytest.mark.slow
def test_two_dimensions_compile(compiles):
    compiles(*(km.derive(km.KLS(dim=2), n).latex(standalone=True) for n in (1, 2, (2, 2))))


def test_fragments_fit_a_default_article(compiles):
    exact = km.derive(km.KLS(), 4)
    fragments = [
        exact.latex("0110"),
        km.close(exact).latex(),
        km.derive(AWKWARD["long"], 1).latex(),
    ]
    fragments.append(km.derive(AWKWARD["wide"], 10).latex("1100000000"))
    start = r"\documentclass{article}\usepackage{amsmath}\begin{document}"
    compiles(start + "\n".join(fragments) + r"\end{document}")


def test_unexpanded_sums(compiles):
    total, weight = Label("Z", "Z"), Label("Q(s)", r"Q(\sigma)")
    over = Over(Label("sum_s", r"\sum_{\sigma}"), 1 + weight)
    blocks = [Block("where", [Line(total, sympy.Symbol("q") * over)])]
    assert text_page(blocks, Notation(), 80) == "where\n  Z = q sum_s (1 + Q(s))"
    document = latex_document("Sums", blocks, LatexNotation())
    assert r"Z=q\sum_{\sigma}(1+Q(\sigma))" in squeezed(document)
    compiles(document)


@pytest.mark.slow
def test_notebook_output_renders_in_katex():
    katex = Path("/usr/share/javascript/katex/katex.js")
    if not (katex.exists() and shutil.which("node")):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("KaTeX is not installed")
    names = ["Ł", "łØß_æı", "Œ2", "é", "λ_on", "Ж"]
    odd = km.Model({"10 -> 01": "*".join(names)})
    cases = [(km.KLS(), 5), (km.KLS(), 8), (km.KLS(dim=2), 2), (km.KLS(dim=2), 4), (odd, 2)]
    exact = [km.derive(*case) for case in [*cases, (km.NagelSchreckenberg(), 4)]]
    sets = exact + list(map(km.close, exact))
    formulas = [each._repr_latex_().strip("$") for each in [*sets, exact[2]["10"], exact[4]["10"]]]
    script = f"""for (const formula of JSON.parse(require("fs").readFileSync(0)))
        require("{katex}").renderToString(formula, {{strict: false}})"""
    run = subprocess.run(
        ["node", "-e", script], input=json.dumps(formulas).encode(), capture_output=True
    )
    assert run.returncode == 0, run.stderr[-1000:]


def test_a_document_states_its_rules(compiles):
    model = km.Model({"10 <-> 01": ["p", 2], "110 -> 101": {"rate": "r", "name": "50%_$"}})
    equations = km.derive(model, 2)
    document = equations.latex(standalone=True)
    assert "with the rate p; back: 2;" in document and r"50\%\_\$" in document
    assert "The rules" not in equations.latex()
    compiles(document)
