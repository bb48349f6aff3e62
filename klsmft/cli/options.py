"""The options that commands share. A command takes a group as one argument of that type."""

import os
import unicodedata
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from klsmft.cli import parsing
from klsmft.errors import InputError, unknown_name

if TYPE_CHECKING:
    from klsmft.models.model import Model
    from klsmft.studies.sweep.grid import Grid

BUILT_IN = ("kls", "tasep", "nagel-schreckenberg")


def option(flag: str, metavar: str | None, text: str, panel: str | None = None) -> Any:
    """An option with its line of help. A switch has no ``metavar``."""
    return typer.Option(flag, metavar=metavar or " ", help=text, rich_help_panel=panel)


def _model(flag: str, metavar: str, text: str) -> Any:
    return option(flag, metavar, text, "Model")


def _run(flag: str, metavar: str, text: str) -> Any:
    return option(flag, metavar, text, "Simulation")


Cluster = Annotated[str, option("--n", "N", "Cluster size; in 2D 1, 2, 4 or ALONGxACROSS.")]
Density = Annotated[
    list[str] | None,
    _model("--density", "C", "Particles per site. For several species, give it once for each."),
]
Initial = Annotated[
    str | None, _model("--initial", "1100", "Start from this pattern, repeated, not a density.")
]
Gaps = Annotated[int, option("--gaps", "COUNT", "Also the distribution of this many gaps.")]
Patterns = Annotated[
    list[str] | None,
    option("--pattern", "1100", "Also the probability of this pattern. Can be repeated."),
]


@dataclass(frozen=True)
class ModelOptions:
    """``--model`` and the values of its parameters."""

    model: Annotated[
        str,
        _model(
            "--model",
            "NAME|FILE",
            f"{', '.join(BUILT_IN)}, an example such as contact-process, or a TOML file.",
        ),
    ] = "kls"
    J: Annotated[str | None, _model("--J", "X", "KLS coupling; J > 0 attracts.")] = None
    E: Annotated[str | None, _model("--E", "X", "KLS field; may be inf.")] = None
    T: Annotated[str | None, _model("--T", "X", "KLS temperature; may be 0 or inf.")] = None
    q: Annotated[str | None, _model("--q", "X", "TASEP hop rate.")] = None
    p: Annotated[str | None, _model("--p", "X", "Nagel-Schreckenberg dawdling chance.")] = None
    assignments: Annotated[
        list[str] | None, _model("--set", "NAME=X", "Any parameter, by name. Can be repeated.")
    ] = None
    dim: Annotated[int | None, _model("--dim", "1|2", "A ring, or a square lattice.")] = None
    acceptance: Annotated[
        str | None, _model("--acceptance", "RULE", "KLS rates: metropolis (default) or glauber.")
    ] = None

    def build(self) -> "Model":
        """The model, for a command that takes one value of each parameter."""
        model, ranges = self.build_with_ranges()
        for name in ranges:
            raise one_value(name)
        return model

    def build_with_ranges(self) -> tuple["Model", dict[str, list[float]]]:
        """The model with the single values set, and the parameters that were given several."""
        given = self._given()
        ranges = {name: value for name, value in given.items() if isinstance(value, list)}
        single = {name: value for name, value in given.items() if name not in ranges}
        return self._named().replace(dict.fromkeys(ranges) | single), ranges

    def grid(self, density: list[str] | None) -> "Grid":
        """Every combination of the values given, the densities among them."""
        from klsmft.studies.sweep.grid import make_grid

        model, ranges = self.build_with_ranges()
        return make_grid(model, densities(model, density), ranges)

    def _given(self) -> dict[str, parsing.Values]:
        texts = {name: text for name in "JETqp" if (text := getattr(self, name)) is not None}
        for assignment in self.assignments or []:
            name, equals, text = assignment.partition("=")
            name = unicodedata.normalize("NFC", name.strip())
            if not equals:
                raise InputError(f"--set takes NAME=VALUE, as in lambda=4, got {assignment!r}")
            if name in texts:
                raise InputError(f"parameter {name} is given twice")
            texts[name] = text
        return {name: parsing.values(name, text) for name, text in texts.items()}

    def _named(self) -> "Model":
        from klsmft.models.builtin import KLS, TASEP, NagelSchreckenberg
        from klsmft.models.model import Model
        from klsmft.models.model_file import example_model, example_names, load_model

        name = self.model.lower()
        if name == "kls":
            acceptance: Any = (self.acceptance or "metropolis").lower()
            return KLS(dim=1 if self.dim is None else self.dim, acceptance=acceptance)
        if self.acceptance is not None:
            raise InputError(f"--acceptance is for the KLS model; {self.model} has its own rates")
        model: Model
        if name in BUILT_IN:
            model = TASEP() if name == "tasep" else NagelSchreckenberg()
        elif name in example_names():
            model = example_model(name)
        elif os.path.exists(self.model) or any(mark in name for mark in "./\\"):
            model = load_model(self.model)
        else:
            raise unknown_name("model", self.model, [*BUILT_IN, *example_names()])
        if self.dim in (None, model.dim):
            return model
        return Model(
            model.rules, model.parameters, dim=self.dim, update=model.update, name=model.name
        )


@dataclass(frozen=True)
class Protocol:
    """How long and how large a simulation is."""

    size: Annotated[
        str | None, _run("--size", "L", "Sites: 1000 by default; in 2D 50, or ALONGxACROSS.")
    ] = None
    warmup: Annotated[
        str | None, _run("--warmup", "N", "Sweeps before measuring; half of --sweeps by default.")
    ] = None
    sweeps: Annotated[str | None, _run("--sweeps", "N", "Sweeps to measure; 1e4 by default.")] = (
        None
    )
    replicas: Annotated[str | None, _run("--replicas", "N", "Lattices a point; 64 by default.")] = (
        None
    )
    seed: Annotated[str | None, _run("--seed", "N", "Of the random numbers; 0 by default.")] = None
    target_error: Annotated[
        str | None, _run("--target-error", "X", "Run on until the flux has this error.")
    ] = None
    max_sweeps: Annotated[
        str | None, _run("--max-sweeps", "N", "Where to give up on --target-error.")
    ] = None

    def given(self) -> dict[str, Any]:
        """The options that were given, as arguments of `simulate`."""
        readers: dict[str, Any] = {"size": parsing.size, "target_error": parsing.number}
        return {
            name: readers.get(name, parsing.whole)(name, text)
            for name, text in vars(self).items()
            if text is not None
        }

    def settings(self, model: "Model") -> dict[str, Any]:
        """The same, with a default size."""
        return {"size": 1000 if model.dim == 1 else 50} | self.given()


def densities(model: "Model", texts: list[str] | None) -> Any:
    """``--density`` as the ``density=`` of a sweep: values, or a tuple of them by species."""
    if not texts:
        return None
    given = tuple(parsing.values("density", text) for text in texts)
    shared = len(given) == 1 and model.conserved in ((), ((1,) * model.species,))
    if len(given) != model.species and not shared:
        raise InputError(
            f"{model.name} has {model.species} species: give --density once for each, "
            f"not {len(given)} in all"
        )
    if len(given) > 1 or model.species == 1 or not isinstance(given[0], list):
        return given if len(given) > 1 else given[0]
    import numpy as np

    return np.array(given[0])  # a list would be read as one density for each species


def one_value(name: str) -> InputError:
    """The complaint about a range where there can be none."""
    return InputError(f"this command takes one value of {name}; flux and sweep take several")
