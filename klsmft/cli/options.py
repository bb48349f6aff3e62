"""The options that commands share.

A single option is an annotated type. A group of options is a dataclass, which a command takes as
one argument.
"""

from dataclasses import dataclass
from typing import Annotated, Any

import typer

import klsmft as km
from klsmft.cli import parsing
from klsmft.errors import InputError

NO_VALUE = " "
"""What the help shows after a switch. Typer would write ``<bool>``, as if it took a value."""


def option(flag: str, metavar: str | None, text: str, panel: str | None = None) -> Any:
    """An option with its line of help. A switch has no ``metavar``."""
    return typer.Option(flag, metavar=metavar or NO_VALUE, help=text, rich_help_panel=panel)


def _clusters(metavar: str, text: str) -> Any:
    """An option ``--n`` that is None if it is left out, so that `usual_cluster` can decide.

    The help still shows the default of 4, which holds on all but crystals, lanes and networks.
    """

    def if_given(context: typer.Context, value: str) -> str | None:
        source = context.get_parameter_source("n")
        return None if source and source.name == "DEFAULT" else value

    text += " On crystals, lanes and networks the default is 2."
    return typer.Option("--n", metavar=metavar, help=text, callback=if_given)


# Each of these makes an option that the help lists under a heading of its own.
def of_model(flag: str, metavar: str, text: str) -> Any:
    return option(flag, metavar, text, "Model")


def of_crystal(flag: str, metavar: str, text: str) -> Any:
    return option(flag, metavar, text, "Crystals")


def of_chain(flag: str, metavar: str, text: str) -> Any:
    return option(flag, metavar, text, "Open and uneven chains")


def of_rates(flag: str, metavar: str, text: str) -> Any:
    return option(flag, metavar, text, "Rates from files")


def of_output(flag: str, text: str, metavar: str = "FILE") -> Any:
    return option(flag, metavar, text, "Output")


def of_run(flag: str, metavar: str, text: str) -> Any:
    return option(flag, metavar, text, "Simulation")


Cluster = Annotated[
    str,
    option(
        "--n",
        "N",
        "The number of sites in the cluster. In 2D: 1, 2, 4 or a rectangle such as 3x2. On a "
        "crystal: 1, 2 or loops.",
    ),
]
Density = Annotated[
    list[str] | None,
    of_model("--density", "C", "Particles per site. For several species, give it once for each."),
]
Initial = Annotated[
    str | None,
    of_model(
        "--initial",
        "1100",
        "Start from this pattern, repeated over the lattice, instead of a random filling at "
        "--density.",
    ),
]
Size = Annotated[int | None, of_chain("--size", "L", "The number of sites of an open chain.")]
Period = Annotated[
    str | None,
    option(
        "--period",
        "auto|2x2",
        "Allow an ordered state with this unit cell: a number of cells as in 2x2, cell vectors as "
        "in 1,1/1,-1, or auto to find it.",
    ),
]
CheckStability = Annotated[
    bool,
    option(
        "--check-stability/--no-check-stability",
        None,
        "Warn if the steady state is unstable.",
        "Checks",
    ),
]
Scheduler = Annotated[
    str | None,
    option(
        "--scheduler", "ADDRESS", "Calculate on the workers of the Dask scheduler at this address."
    ),
]
Simulate = Annotated[bool, option("--simulate", None, "Also simulate each point.", "Simulation")]
Tracers = Annotated[
    bool,
    option(
        "--tracers",
        None,
        "Follow each particle, to measure tracer diffusion and run lengths.",
        "Simulation",
    ),
]
Clusters = Annotated[
    str | None,
    _clusters(
        "N,N",
        "Cluster sizes, as in 1,2,4 or 2:8. In 2D also rectangles such as 3x2, and on a crystal "
        "loops. Give none to leave out the theory.",
    ),
]
UsualCluster = Annotated[
    str | None,
    _clusters(
        "N",
        "The number of sites in the cluster. In 2D also a rectangle such as 3x2, and on a crystal "
        "loops.",
    ),
]
ClustersForWidth = Annotated[
    str | None,
    option(
        "--n",
        "N,N",
        "Cluster sizes, as in 1,2,4; or none, to leave out the theory. The default is 4, or twice "
        "--width if that is more; on crystals, lanes and networks it is 2.",
    ),
]
Gaps = Annotated[
    int,
    option(
        "--gaps",
        "COUNT",
        "Also give the probability of 0 to COUNT-1 empty sites ahead of a particle.",
    ),
]
Patterns = Annotated[
    list[str] | None,
    option("--pattern", "1100", "Also give the probability of this pattern. Can be repeated."),
]
Of = Annotated[
    str,
    option(
        "--of",
        "RULE",
        "The result to study: flux, density, or how often a rule fires (give its name or its "
        "text).",
    ),
]
Exact = Annotated[
    bool,
    option(
        "--exact", None, "Also solve the full master equation, on a small lattice of --size sites."
    ),
]
Frequencies = Annotated[
    list[str] | None,
    option(
        "--frequency",
        "RULE",
        "Also give how often this rule fires. Rules with a name are always reported. Can be "
        "repeated.",
    ),
]


def usual_cluster(model: "km.Model", *, by_width: bool = True) -> str:
    """The cluster that a command takes without ``--n``, as it would be typed.

    It is 2 on a crystal, lanes or a network. Elsewhere it is 4, or with ``by_width`` twice the
    width of the particles if that is more. The options `Clusters` and `UsualCluster` do not go by
    the width, and `ClustersForWidth` does.
    """
    if model.lattice or model.lanes:
        return "2"
    return str(max(4, 2 * model.width)) if by_width else "4"


def chosen_clusters(text: str | None, model: "km.Model") -> list[parsing.Cluster]:
    """Read the option `Clusters`, or take its default."""
    return parsing.clusters(usual_cluster(model, by_width=False) if text is None else text)


@dataclass(frozen=True)
class Protocol:
    """How long and how large a simulation is."""

    size: Annotated[
        str | None,
        of_run(
            "--size",
            "L",
            "The number of sites, or of a crystal's cells, along each side, as in 200 or 60x40. By "
            "default 1000 are simulated; in 2D 50, and in 3D 14.",
        ),
    ] = None
    warmup: Annotated[
        str | None,
        of_run("--warmup", "N", "The time to run before measuring; half of --sweeps by default."),
    ] = None
    sweeps: Annotated[
        str | None,
        of_run(
            "--sweeps", "N", "The time to measure for, in sweeps (units of time); 1e4 by default."
        ),
    ] = None
    replicas: Annotated[
        str | None,
        of_run("--replicas", "N", "The number of lattices simulated at each point; 64 by default."),
    ] = None
    seed: Annotated[
        str | None, of_run("--seed", "N", "The seed of the random numbers; 0 by default.")
    ] = None
    target_error: Annotated[
        str | None,
        of_run("--target-error", "X", "Double the run until the error of the flux is this small."),
    ] = None
    max_sweeps: Annotated[
        str | None,
        of_run(
            "--max-sweeps",
            "N",
            "The longest run for --target-error; 128 times --sweeps by default.",
        ),
    ] = None
    engine: Annotated[
        str | None,
        of_run(
            "--engine",
            "bitwise|events",
            "The simulator: bitwise, or event-driven for rare moves. By default the faster one.",
        ),
    ] = None

    @staticmethod
    def of(run: Any) -> dict[str, Any]:
        """The settings that a finished simulation was run with, for its title and provenance."""
        names = ("size", "warmup", "sweeps", "replicas", "seed", "engine")
        return {name: getattr(run, name) for name in names}

    def given(self) -> dict[str, Any]:
        """The options that were given, as arguments of `simulate`."""
        readers: dict[str, Any] = {"size": parsing.size, "target_error": parsing.number}
        readers["engine"] = lambda _, text: text.strip().lower()
        return {
            name: readers.get(name, parsing.whole)(name, text)
            for name, text in vars(self).items()
            if text is not None
        }

    def check_wanted(self, simulating: bool, besides: str = "") -> None:
        """Unless ``simulating``, refuse each of these options but the one named ``besides``."""
        for name in () if simulating else self.given():
            if name != besides:
                raise InputError(f"--{name.replace('_', '-')} is for a simulation: add --simulate")

    def settings(self, model: "km.Model") -> dict[str, Any]:
        """The arguments of `simulate` that were `given`, with a default for the size."""
        return {"size": model.size or (1000, 50, 14)[model.dim - 1]} | self.given()
