"""What the two fitting commands share: the format of the data file, and bounds."""

from collections.abc import Iterable
from dataclasses import dataclass
from os.path import expanduser, realpath
from typing import Annotated, Any

from klsmft.cli import parsing
from klsmft.cli.options import option
from klsmft.cli.output import STDOUT, Output
from klsmft.errors import InputError

Bounds = Annotated[
    list[str] | None, option("--bound", "NAME=LOW:HIGH", "Keep a free parameter in a range.")
]


def of_data(flag: str, metavar: str | None, text: str) -> Any:
    """An option that the help lists under "Data"."""
    return option(flag, metavar, text, "Data")


@dataclass(frozen=True)
class FileOptions:
    """The format of the data file. What is not given is worked out from the file."""

    delimiter: Annotated[
        str | None, of_data("--delimiter", "MARK", "comma, semicolon, tab, space or a character.")
    ] = None
    decimal: Annotated[str | None, of_data("--decimal", ".|,", "The decimal mark.")] = None
    encoding: Annotated[str | None, of_data("--encoding", "NAME", "Such as cp1251.")] = None
    sheet: Annotated[str | None, of_data("--sheet", "NAME|N", "A workbook's sheet.")] = None


def check_files(
    inputs: Iterable[str | None], output: Output, residuals: str | None, plot: str | None
) -> None:
    """Refuse what could not be written, or would overwrite a file that is read."""
    output.check(plot, others=[residuals])
    read = {realpath(expanduser(path)) for path in inputs if path}
    for path in filter(None, [output.csv, output.json, residuals, plot]):
        if realpath(expanduser(path)) in read:
            raise InputError(f"{path} is the data, and would be overwritten")
    if residuals == STDOUT:
        raise InputError("--residuals needs the name of a file")


def bound(text: str) -> tuple[str, tuple[float, float]]:
    """Read one ``--bound``."""
    name, _, limits = (part.strip() for part in text.partition("="))
    if limits.count(":") != 1:
        raise InputError(f"--bound takes NAME=LOW:HIGH, as in E=0:inf, got {text!r}")
    low, high = (parsing.number(f"a bound of {name}", end) for end in limits.split(":"))
    return name, (low, high)
