"""The files of the paper: figures with their data, the appendices' equations, and the report."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from klsmft.files import write_text
from klsmft.hierarchy.derive import derive
from klsmft.models.builtin import KLS
from klsmft.studies.paper import report
from klsmft.studies.paper.calculation import SWEEPS, Calculation
from klsmft.studies.paper.figures import FIGURES, Figure, Sweeps
from klsmft.studies.paper.findings import Finding, findings_of
from klsmft.studies.paper.panels import draw
from klsmft.studies.plots.drawing import save_figure
from klsmft.studies.sweep.storage import save_sweep

# The appendix, the equation's printed number, the cluster, and the pattern if just one is printed.
_APPENDICES = (("A", 41, 2, "00"), ("A", 42, 3, "000"), ("B", 43, 4, None))


@dataclass(frozen=True, eq=False)
class Publication:
    """Where the report is, and what it says."""

    report: Path
    findings: list[Finding]


def publish(calculation: Calculation, sweeps: Sweeps) -> Publication:
    """Write everything. A report of only some figures is named after them, and has no appendix."""
    folder, figures = calculation.folder, calculation.figures
    for name, results in sweeps.items():
        save_sweep(results, folder / SWEEPS / f"{name}.nc")
    findings, sections = [], []
    for figure in figures:
        files = [*_save_drawing(calculation, figure, sweeps), *_save_data(folder, figure, sweeps)]
        found = findings_of(figure, sweeps)
        findings += found
        sections.append(report.figure_section(figure, files, found, sweeps))
    whole = len(figures) == len(FIGURES)
    if whole:
        sections += write_appendices(folder)
    numbers = "".join(f"-{figure.number:02d}" for figure in figures)
    path = folder / ("report.html" if whole else f"report{numbers}.html")
    dims = sorted({figure.dim for figure in figures})
    write_text(path, report.page(calculation.protocol.describe(*dims), findings, sections))
    return Publication(path, findings)


def write_appendices(folder: Path) -> Iterator[str]:
    """Derive the equations, save each as a LaTeX document, and give its section of the report."""
    for appendix, number, n, pattern in _APPENDICES:
        equations, path = derive(KLS(), n), folder / f"equation-{number}.tex"
        style: dict[str, Any] = {"pattern": pattern, "named_rates": pattern is None}
        write_text(path, equations.latex(standalone=True, **style))
        text = equations.text(width=100, **style)
        yield report.equation_section(f"Appendix {appendix}, equation ({number})", path, text)


def _save_drawing(calculation: Calculation, figure: Figure, sweeps: Sweeps) -> Iterator[Path]:
    drawing = draw(figure, sweeps, calculation.protocol)
    for suffix in ("png", "pdf"):
        path = calculation.folder / f"{figure.stem}.{suffix}"
        save_figure(drawing, path, dpi=130)
        drawing.set_layout_engine("none")  # laid out once, which is most of the work
        yield path


def _save_data(folder: Path, figure: Figure, sweeps: Sweeps) -> Iterator[Path]:
    for letter, panel in zip(figure.letters, figure.panels, strict=True):
        for role, layer in panel.data(sweeps).items():
            path = folder / f"{figure.stem}{letter}-{role}.csv"
            save_sweep(layer, path)
            yield path
