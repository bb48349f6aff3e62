"""The public interface as data: ``python tests/released.py > tests/data/interface-N.json``."""

import inspect
import json

import typer

import klsmft as km
from klsmft.cli.app import app


def arguments(function):
    """Name, kind and default of each."""
    listed = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in listed
    ]


def members(cls):
    """The public attributes that klsmft gives a class, with the arguments of each method."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("klsmft")]
    names = {name for base in own for name in [*vars(base), *inspect.get_annotations(base)]}
    found = {name: getattr(cls, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: arguments(x) if inspect.isfunction(x) else [] for name, x in found.items()}


def interface():
    public = {name: getattr(km, name) for name in sorted(km.__all__)}
    built_by_users = ("Model", "KLS", "TASEP", "NagelSchreckenberg", "Estimate")
    return {
        "calls": {
            name: arguments(x)
            for name, x in public.items()
            if inspect.isfunction(x) or name in built_by_users
        },
        "classes": {name: members(x) for name, x in public.items() if inspect.isclass(x)},
        "flags": {
            name: {flag: repr(p.default) for p in command.params for flag in p.opts}
            for name, command in typer.main.get_command(app).commands.items()
        },
    }


if __name__ == "__main__":
    print(json.dumps(interface()).replace("]], ", "]],\n").replace("}, ", "},\n"))
