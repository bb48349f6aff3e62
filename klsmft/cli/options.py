"""The options that commands share. A command takes a group as one argument of that type."""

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
    """``--n``, which is None if it is left out: its default of 4 does not hold on a crystal."""

    def if_given(context: typer.Context, value: str) -> str | None:
        source = context.get_parameter_source("n")
        return None if source and source.name == "DEFAULT" else value

    text += " On a crystal the default is 2."
    return typer.Option("--n", metavar=metavar, help=text, callback=if_given)


def of_model(flag: str, metavar: str, text: str) -> Any:
    return option(flag, metavar, text, "Model")


def of_crystal(flag: str, metavar: str, text: str) -> Any:
    return option(flag, metavar, text, "Crystals")


def of_chain(flag: str, metavar: str, text: str) -> Any:
    return option(flag, metavar, text, "Open and uneven chains")


def of_output(flag: str, text: str, metavar: str = "FILE") -> Any:
    return option(flag, metavar, text, "Output")


def of_run(flag: str, metavar: str, text: str) -> Any:
    return option(flag, metavar, text, "Simulation")


Cluster = Annotated[
    str,
    option("--n", "N", "Cluster size; in 2D 1, 2, 4 or ALONGxACROSS; on a crystal 1, 2, loops."),
]
Density = Annotated[
    list[str] | None,
    of_model("--density", "C", "Particles per site. For several species, give it once for each."),
]
Initial = Annotated[
    str | None, of_model("--initial", "1100", "Start from this pattern, repeated, not a density.")
]
Size = Annotated[int | None, of_chain("--size", "L", "The sites of an open chain.")]
Period = Annotated[
    str | None,
    option("--period", "auto|2x2", "Let the gas order in so many cells, or in 1,1/1,-1."),
]
CheckStability = Annotated[
    bool, option("--check-stability/--no-check-stability", None, "Warn of an unstable state.")
]
Scheduler = Annotated[
    str | None, option("--scheduler", "ADDRESS", "Run on this Dask scheduler's workers.")
]
Simulate = Annotated[bool, option("--simulate", None, "Also simulate each point.", "Simulation")]
Tracers = Annotated[
    bool, option("--tracers", None, "Follow particles: diffusion and run lengths.", "Simulation")
]
Clusters = Annotated[str | None, _clusters("N,N", "Clusters: 1,2,4 or 2:8, 3x2, loops or none.")]
UsualCluster = Annotated[str | None, _clusters("N", "The cluster: a size, 3x2 or loops.")]
ClustersForWidth = Annotated[
    str | None, option("--n", "N,N", "Cluster sizes, or none; by default twice the width, or 4.")
]
Gaps = Annotated[int, option("--gaps", "COUNT", "Also the distribution of this many gaps.")]
Patterns = Annotated[
    list[str] | None,
    option("--pattern", "1100", "Also the probability of this pattern. Can be repeated."),
]


Frequencies = Annotated[
    list[str] | None,
    option("--frequency", "RULE", "Also how often this rule fires, as for those with a name."),
]


def usual_cluster(model: "km.Model") -> str:
    """The default of `ClustersForWidth`."""
    return "2" if model.lattice or model.lanes else str(max(4, 2 * model.width))


def chosen_clusters(text: str | None, model: "km.Model") -> list[parsing.Cluster]:
    """Those of `Clusters`."""
    return parsing.clusters(
        ("2" if model.lattice or model.lanes else "4") if text is None else text
    )


@dataclass(frozen=True)
class Protocol:
    """How long and how large a simulation is."""

    size: Annotated[
        str | None,
        of_run("--size", "L", "Sites or cells: 1000 by default; in 2D 50 or 60x40; in 3D 14."),
    ] = None
    warmup: Annotated[
        str | None, of_run("--warmup", "N", "Sweeps before measuring; half of --sweeps by default.")
    ] = None
    sweeps: Annotated[str | None, of_run("--sweeps", "N", "Sweeps to measure; 1e4 by default.")] = (
        None
    )
    replicas: Annotated[
        str | None, of_run("--replicas", "N", "Lattices a point; 64 by default.")
    ] = None
    seed: Annotated[str | None, of_run("--seed", "N", "Of the random numbers; 0 by default.")] = (
        None
    )
    target_error: Annotated[
        str | None, of_run("--target-error", "X", "Run on until the flux has this error.")
    ] = None
    max_sweeps: Annotated[
        str | None, of_run("--max-sweeps", "N", "Where to give up on --target-error.")
    ] = None
    engine: Annotated[
        str | None, of_run("--engine", "bitwise|events", "The faster one by default.")
    ] = None

    @staticmethod
    def of(run: Any) -> dict[str, Any]:
        """The settings that a simulation was run with."""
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
        """Refuse settings that nothing would use."""
        for name in () if simulating else self.given():
            if name != besides:
                raise InputError(f"--{name.replace('_', '-')} is for a simulation: add --simulate")

    def settings(self, model: "km.Model") -> dict[str, Any]:
        """The same, with a default size."""
        return {"size": model.size or (1000, 50, 14)[model.dim - 1]} | self.given()
