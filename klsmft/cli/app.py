"""The Typer application, with the list of its commands."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from klsmft.cli.cache import cache
from klsmft.cli.crystal import conductivity, lattice
from klsmft.cli.derive import derive
from klsmft.cli.evolve import evolve
from klsmft.cli.exact import exact
from klsmft.cli.extrapolate import extrapolate
from klsmft.cli.fit import fit
from klsmft.cli.fit_profile import fit_profile
from klsmft.cli.fluctuations import fluctuations, response
from klsmft.cli.flux import flux
from klsmft.cli.headways import headways
from klsmft.cli.options import NO_VALUE
from klsmft.cli.paper import paper
from klsmft.cli.phases import phase_map, phases
from klsmft.cli.profile import profile
from klsmft.cli.rules import rules
from klsmft.cli.sensitivity import sensitivity
from klsmft.cli.simulate import simulate
from klsmft.cli.stability import critical_point, diffusion, growth_rates
from klsmft.cli.sweep import sweep

COMMANDS: list[Callable[..., None]] = [
    rules,
    lattice,
    derive,
    flux,
    sensitivity,
    fluctuations,
    response,
    conductivity,
    extrapolate,
    evolve,
    headways,
    growth_rates,
    diffusion,
    critical_point,
    simulate,
    exact,
    profile,
    phases,
    phase_map,
    sweep,
    fit,
    fit_profile,
    paper,
    cache,
]

# Typer does not export this class, and its home differs from one release to the next.
UsageError: Any = typer.BadParameter.__base__


class _Command(TyperCommand):
    def get_help_option(self, ctx: Any) -> Any:
        return _as_switch(super().get_help_option(ctx))


class _Group(TyperGroup):
    def get_help_option(self, ctx: Any) -> Any:
        return _as_switch(super().get_help_option(ctx))


def _as_switch(help_option: Any) -> Any:
    """List ``--help`` without a value, as every other switch is listed."""
    help_option.metavar = NO_VALUE
    return help_option


app = typer.Typer(
    cls=_Group,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich",
    context_settings={"help_option_names": ["--help", "-h"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        from klsmft.version import __version__

        print(f"klsmft {__version__}")
        raise typer.Exit


@app.callback()
def _klsmft(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            metavar=NO_VALUE,
            callback=_show_version,
            is_eager=True,
            help="Show the version.",
        ),
    ] = False,
) -> None:
    """Cluster mean-field theory and simulation of driven lattice gases.

    The theory keeps the joint probabilities of a cluster of n neighbouring
    sites, chosen with --n. Larger clusters are more accurate, and slower.

    Examples:
      klsmft flux --J -1 --E 3 --T 0.5 --density 0.5 --n 1,2,4
      klsmft derive --n 2 --closed
      klsmft flux --help
    """


def _with_groups_spread(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that Typer sees each field of a dataclass argument as an option.

    The wrapper gathers those options into the dataclass again. This is how commands share options.
    """
    arguments = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: argument.annotation
        for name, argument in arguments.items()
        if dataclasses.is_dataclass(argument.annotation)
    }
    fields = {name: inspect.signature(group).parameters for name, group in groups.items()}
    options = [
        option.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for name, argument in arguments.items()
        for option in (fields[name].values() if name in groups else [argument])
    ]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        gathered = {
            name: group(**{field: given.pop(field) for field in fields[name]})
            for name, group in groups.items()
        }
        command(**given, **gathered)

    run.__signature__ = inspect.Signature(options)  # type: ignore[attr-defined]
    run.__annotations__ = {option.name: option.annotation for option in options}
    return run


for _command in COMMANDS:
    app.command(cls=_Command)(_with_groups_spread(_command))
