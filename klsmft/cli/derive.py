"""``klsmft derive``: the master equations, for the terminal, LaTeX or Python."""

import shutil
from pathlib import Path
from typing import Annotated

import klsmft as km
from klsmft.cli import parsing
from klsmft.cli.model import ModelOptions
from klsmft.cli.options import Cluster, Period, Size, option
from klsmft.cli.output import STDOUT, check_paths, write
from klsmft.errors import InputError, unknown_name

FORMATS = ("text", "latex", "python")
_BY_SUFFIX = {".tex": "latex", ".py": "python"}


def derive(
    model_options: ModelOptions,
    n: Cluster = "2",
    size: Size = None,
    period: Period = None,
    closed: Annotated[
        bool,
        option(
            "--closed",
            None,
            "Apply the cluster approximation, which gives a closed system in independent unknowns.",
        ),
    ] = False,
    pattern: Annotated[
        str | None,
        option("--pattern", "0110", "Give only the equation for the probability of this pattern."),
    ] = None,
    named_rates: Annotated[
        bool,
        option(
            "--named-rates",
            None,
            "Write each rate as a symbol, and list what the symbols stand for.",
        ),
    ] = False,
    format: Annotated[
        str | None,
        option(
            "--format",
            "FORMAT",
            "text, latex or python. By default it follows the suffix of --output.",
        ),
    ] = None,
    standalone: Annotated[
        bool, option("--standalone", None, "Write a whole LaTeX document instead of a fragment.")
    ] = False,
    output: Annotated[
        str, option("--output", "FILE", "The file to write; give - to print.")
    ] = STDOUT,
) -> None:
    """Derive the master equations of a cluster, exact or closed.

    The format python gives the closed system as a self-contained function.

    Examples:
      klsmft derive --n 2
      klsmft derive --n 4 --pattern 0000 --named-rates --format latex
      klsmft derive --n 4 --closed --standalone --output cluster-4.tex
      klsmft derive --model tasep --n 3 --output tasep.py
    """
    implied = _BY_SUFFIX.get(Path(output).suffix.lower(), "latex" if standalone else "text")
    format = (format or implied).lower()
    if format not in FORMATS:
        raise unknown_name("format", format, FORMATS)
    if standalone and format != "latex":
        raise InputError(f"--standalone is for LaTeX, not for {format}")
    if format == "python" and (pattern is not None or named_rates):
        raise InputError("Python is the whole closed system: leave out --pattern and --named-rates")
    check_paths([] if output == STDOUT else [output])
    cluster = parsing.cluster(n)

    exact = km.derive(model_options.build(), cluster, size=size, period=parsing.period(period))
    equations = km.close(exact) if closed else exact
    if format == "python":
        text = km.close(exact).python()
    elif format == "latex":
        text = equations.latex(pattern, standalone=standalone, named_rates=named_rates)
    else:
        width = shutil.get_terminal_size((100, 0)).columns if output == STDOUT else 100
        text = equations.text(pattern, named_rates=named_rates, width=max(width, 40))
    write(output, text.rstrip("\n") + "\n")
