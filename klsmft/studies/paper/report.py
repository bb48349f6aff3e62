"""The report: one HTML page that holds its own pictures, and needs neither script nor network."""

import base64
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path

from klsmft.studies.paper.evidence import FINITE_SIZE
from klsmft.studies.paper.figures import Figure, Sweeps
from klsmft.studies.paper.findings import WORDS, Finding
from klsmft.studies.paper.settling import SIGMAS, TOLERANCE, settled
from klsmft.studies.plots.drawing import settings
from klsmft.version import __version__

_TITLE = "Flow properties of driven-diffusive lattice gases, calculated afresh"
_CLASSES = {True: "holds", False: "fails", None: "open"}
_STYLE = """
body { font: 16px/1.5 sans-serif; color: #1c1c1c; background: white; max-width: 62em;
       margin: 2em auto; padding: 0 1em }
h1 { line-height: 1.2 }
h2 { margin-top: 2em; border-bottom: 1px solid #bbb }
img { max-width: 100% }
table { border-collapse: collapse; width: 100%; font-size: 15px }
th, td { text-align: left; vertical-align: top; padding: 0.5em; border-top: 1px solid #ddd }
tr { break-inside: avoid }
pre { overflow-x: auto; background: #f5f5f5; padding: 1em; font-size: 13px }
small { color: #555 }
.holds, .fails, .open { font-weight: bold; white-space: nowrap }
.holds { color: #17692c }
.fails { color: #b3261e }
.open { color: #7a5c00 }
"""


def page(protocol: str, findings: Sequence[Finding], sections: Sequence[str]) -> str:
    """The whole report, with a summary ahead of the sections."""
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{_TITLE}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{_TITLE}</h1>
<p>The figures and claims of D. Chowdhury and J.-S. Wang, <i>Flow properties of driven-diffusive
lattice gases: theory and computer simulation</i> (2001), from klsmft {__version__}. Every number
and verdict here comes from this calculation, simulated with {escape(protocol)}.</p>
<h2>Summary</h2>
<p>{escape(tally(findings))}</p>
{"".join(_exceptions(findings))}
<h2>How to read this</h2>
<p>Lines are cluster theory on an infinite lattice. Points are simulation, with error bars of one
standard error that are mostly smaller than the points. J &gt; 0 attracts, and Tc(0) is the critical
temperature without a field.</p>
<p>The claims are paraphrased. The paper mostly judges by eye, so the criterion under each claim is
this report's own, and the numbers are there for you to apply another. A simulated value counts as
known to within {SIGMAS} standard errors plus {FINITE_SIZE}/N of itself, for a lattice of N sites. A
claim is <i>undecided</i> when that is too coarse for its criterion.</p>
<p>A cold gas relaxes very slowly, above all under attraction, so every simulation has a control run
a quarter as long. A black cross marks a point that had <b>not settled</b>: its flux or its number
of domain walls differs from the control's by over {TOLERANCE:.0%} and {SIGMAS} standard errors, or
the simulator saw it drift or freeze. It may be off by more than its error bar, and no verdict on
the theory rests on it. A smaller bias can remain without a cross.</p>
{"".join(sections)}
</body>
</html>
"""


def tally(findings: Sequence[Finding]) -> str:
    """How many claims got each verdict."""
    verdicts = [finding.verdict for finding in findings]
    counts = "; ".join(f"{word}: {verdicts.count(verdict)}" for verdict, word in WORDS.items())
    return f"Claims checked: {len(findings)}. {counts.capitalize()}."


def figure_section(
    figure: Figure, files: Sequence[Path], findings: Sequence[Finding], sweeps: Sweeps
) -> str:
    """A figure, its claims and its files, of which the first is the picture."""
    picture = base64.b64encode(files[0].read_bytes()).decode()
    rows = "".join(
        f"<tr><td>{escape(each.claim.statement)}<br><small>Criterion: "
        f"{escape(each.claim.criterion)}</small></td><td>{escape(each.numbers)}</td>"
        f'<td class="{_CLASSES[each.verdict]}">{WORDS[each.verdict]}</td></tr>\n'
        for each in findings
    )
    return f"""<h2 id="{figure.stem}">{figure.title}</h2>
<img alt="{escape(figure.caption)}" src="data:image/png;base64,{picture}">
{"".join(f"<p>{escape(text)}</p>" for text in _cautions(figure, sweeps))}
<table>
<tr><th style="width: 42%">Claim</th><th>This calculation</th><th>Verdict</th></tr>
{rows}</table>
<p><small>Files: {", ".join(map(_link, files))}. To make this figure alone:
<code>klsmft paper --figure {figure.number}</code></small></p>
"""


def equation_section(title: str, source: Path, text: str) -> str:
    """Equations in plain text, and where they are as LaTeX."""
    return f"""<h2>{escape(title)}</h2>
<p>Derived from the hop rules. As LaTeX: {_link(source)}.</p>
<pre>{escape(text)}</pre>
"""


def _exceptions(findings: Sequence[Finding]) -> Iterator[str]:
    """The summary's lists of the claims that fail, and of those that are undecided."""
    for verdict, heading in ((False, "What does not hold"), (None, "What this run leaves open")):
        items = "".join(
            f'<li><a href="#figure-{each.claim.figure:02d}">Figure {each.claim.figure}</a>: '
            f"{escape(each.claim.statement)} <small>{escape(each.numbers)}</small></li>\n"
            for each in findings
            if each.verdict is verdict
        )
        if items:
            yield f'<h3 class="{_CLASSES[verdict]}">{heading}</h3>\n<ul>\n{items}</ul>\n'


def _cautions(figure: Figure, sweeps: Sweeps) -> Iterator[str]:
    """The runs that had not settled, and whatever the theory warned of."""
    unsettled = []
    for letter, panel in zip(figure.letters, figure.panels, strict=True):
        good = settled(panel.data(sweeps)["simulation"])
        if not good.all():
            curves = [str(axis) for axis in good.dims if axis != panel.x]
            spoilt = [
                settings({axis: value})
                for axis in curves
                for value in good[axis].values
                if not good.sel({axis: value}).all()
            ]
            unsettled.append(
                f"{int((~good).sum())} of {good.size}"
                + f" in ({letter})" * bool(letter)
                + f", at {', '.join(spoilt)}" * bool(spoilt)
            )
    if unsettled:
        yield f"Runs that had not settled: {'; '.join(unsettled)}."
    for name in figure.needs:
        if "status" in sweeps[name]:
            yield from (
                f"Warning: {w}." for w in sweeps[name].attrs.get("warnings", "").splitlines()
            )


def _link(path: Path) -> str:
    return f'<a href="{escape(path.name)}">{escape(path.name)}</a>'
