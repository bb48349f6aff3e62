"""``klsmft paper``: the figures, equations and claims of Chowdhury and Wang (2001)."""

import contextlib
from typing import Annotated

from klsmft.cli import parsing
from klsmft.cli.options import Scheduler, of_run, option
from klsmft.cli.output import note, print_table, resumable
from klsmft.errors import ConvergenceError, InputError


def paper(
    figure: Annotated[
        list[str] | None,
        option(
            "--figure",
            "NAME",
            "Make only this figure: a number from 1 to 13, or a label. Can be repeated.",
        ),
    ] = None,
    full: Annotated[
        bool,
        option(
            "--full",
            None,
            "Simulate lattices as large and runs as long as the paper's, instead of quick ones.",
        ),
    ] = False,
    estimate: Annotated[
        bool, option("--estimate", None, "Only say how long the simulations would take.")
    ] = False,
    output: Annotated[
        str, option("--output", "FOLDER", "The folder for the report, figures and data.")
    ] = "klsmft-paper",
    scheduler: Scheduler = None,
    size: Annotated[
        str | None,
        of_run(
            "--size",
            "N",
            "The number of sites of the ring, a multiple of 20. The square lattice stays 50 × 50.",
        ),
    ] = None,
    warmup: Annotated[
        str | None, of_run("--warmup", "N", "The time to run before measuring, in sweeps.")
    ] = None,
    sweeps: Annotated[
        str | None, of_run("--sweeps", "N", "The time to measure for, in sweeps.")
    ] = None,
    replicas: Annotated[
        str | None, of_run("--replicas", "N", "The number of lattices simulated at each point.")
    ] = None,
    seed: Annotated[
        str | None, of_run("--seed", "N", "The seed of the random numbers; 0 by default.")
    ] = None,
) -> None:
    """Recalculate the paper of Chowdhury and Wang (2001), and check its claims.

    It writes the figures, their data, the equations and an HTML report.
    If it is interrupted, the same command resumes where it stopped.

    Figures go by their printed numbers 1 to 10, or by their labels in the
    paper's source: fig-1 to fig-4, dhfig1 (5), dhfig2 (6), fig-5 (7),
    fig-6 (8), fig-7 (9) and figns (10). Three more are not in the paper:
    convergence (11), dip (12) and headways (13).

    Examples:
      klsmft paper
      klsmft paper --figure 7 --full
      klsmft paper --full --estimate
    """
    from klsmft.studies.paper.figures import choose_figures
    from klsmft.studies.paper.protocol import FULL, QUICK

    texts = {"size": size, "warmup": warmup, "sweeps": sweeps, "replicas": replicas, "seed": seed}
    given = {name: parsing.whole(name, text) for name, text in texts.items() if text is not None}
    figures, protocol = choose_figures(figure or []), (FULL if full else QUICK).changed(**given)
    if not output.strip():
        raise InputError("--output is empty: name a folder")

    from klsmft.studies.paper.calculation import plan_paper
    from klsmft.studies.sweep.workers import connect

    calculation = plan_paper(figures, protocol, output)
    names = ", ".join(f"{each.number} ({each.label})" for each in figures) if figure else "1 to 13"
    dims = sorted({each.dim for each in figures})
    note(f"figure{'s' * (len(figures) > 1)} {names}, with {protocol.describe(*dims)}")
    with contextlib.ExitStack() as stack:
        if not estimate:
            client = None if scheduler is None else stack.enter_context(connect(scheduler))
            calculation.make_folder()
        if estimate or protocol.name != QUICK.name:
            shared = "" if scheduler is None else ", for the workers to share"
            time = _duration(calculation.simulation_seconds())
            note(f"the simulations still to do take {time} on this machine{shared}")
        if estimate:
            return
        with resumable("Calculating", output, client, scheduler) as progress:
            results = calculation.run(client, progress)

    from klsmft.studies.paper.findings import WORDS, failed_points
    from klsmft.studies.paper.publication import publish
    from klsmft.studies.paper.report import tally

    note("drawing the figures")
    published = publish(calculation, results)
    rows = [
        [str(each.claim.figure), WORDS[each.verdict], each.claim.statement]
        for each in published.findings
        if not each.verdict
    ]
    if rows:
        print_table(tally(published.findings), ["figure", "verdict", "claim"], rows)
    else:
        print(tally(published.findings))
    note(f"wrote {published.report}, with the figures and their data beside it")
    if failed := failed_points(results):
        raise ConvergenceError(f"{failed} points could not be calculated, and are left blank")


def _duration(seconds: float) -> str:
    """A time in round words.

    >>> _duration(20), _duration(200), _duration(9000)
    ('under a minute', 'about 3.3 minutes', 'about 2.5 hours')
    """
    if seconds < 60:
        return "under a minute"
    number, unit = (seconds / 60, "minutes") if seconds < 5400 else (seconds / 3600, "hours")
    return f"about {number:,.{1 if number < 10 else 0}f} {unit}"
