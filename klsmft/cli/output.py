"""Tables for the terminal, a progress bar, and the files that a command writes."""

import itertools
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from klsmft.cli.encoding import SPELL_OUT
from klsmft.cli.options import of_output
from klsmft.errors import InputError
from klsmft.progress import Report, working

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT_FORMATS = (".png", ".pdf", ".svg")
STDOUT = "-"
MAX_ROWS = 2000

Plot = Annotated[str | None, of_output("--plot", "Draw the result in a .png, .pdf or .svg file.")]


@dataclass
class Output:
    """``--csv`` and ``--json``. A table is printed too, unless one of the files goes to stdout."""

    csv: Annotated[
        str | None, of_output("--csv", "Write the results as CSV; give - to print them.")
    ] = None
    json: Annotated[
        str | None,
        of_output("--json", "Write the results and their settings as JSON; give - to print them."),
    ] = None

    def __post_init__(self) -> None:
        self._stdout_taken = STDOUT in (self.csv, self.json)

    def check(self, *plots: str | None, others: Sequence[str | None] = ()) -> None:
        """Refuse, before any work, a file that could not be written or is named twice."""
        tables = [path for path in (self.csv, self.json) if path != STDOUT]
        check_paths([*tables, *others], plots)
        printed = 2 - len(tables) + sum(map(leads_to_stdout, [*tables, *others, *plots]))
        if printed > 1:
            raise InputError("only one of --csv, --json and the other files can be printed")
        self._stdout_taken = printed > 0

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        """Print a table for people, unless stdout is taken."""
        if not self._stdout_taken:
            print_table(title, header, rows)

    def line(self, text: str) -> None:
        """Print a line for people, unless stdout is taken."""
        if not self._stdout_taken:
            print(_printable(text))

    def wrapped(self, text: str) -> None:
        """Print a text as `line` does, wrapped at 100 columns."""
        self.line("\n".join(textwrap.fill(line, 100) for line in text.splitlines()))

    def save(self, columns: Mapping[str, Any], provenance: Mapping[str, Any]) -> None:
        """Write named columns, with their provenance, wherever they were asked for."""
        from klsmft.studies.export import csv_text, json_text

        for path, text in ((self.csv, csv_text), (self.json, json_text)):
            if path is not None:
                write(path, text(columns, provenance))


def check_paths(files: Iterable[str | None], plots: Iterable[str | None] = ()) -> None:
    """Refuse a path that cannot be written, is named twice, or is no format for a plot."""
    from klsmft.files import check_writable

    pictures = [path for path in plots if path is not None]
    for path in pictures:
        if Path(path).suffix.lower() not in PLOT_FORMATS:
            raise InputError(f"the name of a plot must end in .png, .pdf or .svg, got {path!r}")
    taken = set()
    for path in [*(path for path in files if path is not None), *pictures]:
        target = check_writable(path, or_stream=True)
        if target in taken and not target.is_char_device():
            raise InputError(f"{path} is named twice: one file would overwrite the other")
        taken.add(target)


def leads_to_stdout(path: str | None) -> bool:
    """Whether a path is ``/dev/stdout`` or another name for it."""
    from klsmft.files import stream_of

    return path is not None and stream_of(path) == 1


def write(path: str, text: str) -> None:
    """Write text to a file, atomically, or to a stream."""
    from klsmft.files import write_text

    if path == STDOUT:
        sys.stdout.write(_printable(text))
        sys.stdout.flush()
    else:
        write_text(path, text)
        note_written(path)


def note_written(path: str) -> None:
    """Say that a file was written, unless it is a stream, in which the note itself might land."""
    from klsmft.files import stream_of

    if stream_of(path) is None:
        note(f"wrote {path}")


def note(text: str) -> None:
    """Tell the user something that is no part of the result."""
    sys.stdout.flush()
    print(text, file=sys.stderr)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table. A narrow terminal wraps it, but never cuts a digit off."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading in header:
        table.add_column(_printable(heading), no_wrap=True)
    remaining = iter(rows)
    for row in itertools.islice(remaining, MAX_ROWS):
        table.add_row(*map(_printable, row))
    console = Console(width=100_000, markup=False, emoji=False, highlight=False)
    console.print(_printable(title), style="bold")
    console.print(table)
    if next(remaining, None) is not None:
        print(f"These are the first {MAX_ROWS:,} rows; --csv and --json give all.")


def _printable(text: str) -> str:
    """Text that stdout can encode, and that holds no escape sequence for the terminal."""
    encoding = sys.stdout.encoding or "utf-8"
    return text.replace("\x1b", "\\x1b").encode(encoding, SPELL_OUT).decode(encoding)


def digits(value: Any) -> str:
    """A number to nine significant digits, for a table. Adding 0.0 turns -0 into 0."""
    return f"{float(value) + 0.0:.9g}"


@contextmanager
def progress_bar(description: str) -> Iterator[Report]:
    """Yield a function for ``progress=``. It draws a bar, or a few lines if stderr is a file."""
    if not sys.stderr.isatty():
        with working(description.lower()) as report:
            yield report
        return
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    columns = [*Progress.get_default_columns(), TimeElapsedColumn()]
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=None)

        def show(done: float | None) -> None:
            if done:
                bar.update(task, completed=done, total=1)

        with working(description, show) as report:
            yield report


@contextmanager
def resumable(
    description: str, folder: str, client: Any, scheduler: str | None
) -> Iterator[Report]:
    """A `progress_bar` for work that is saved in a folder as it goes, here or on Dask workers."""
    if client and not client.nthreads():
        note(f"waiting for a worker to join {scheduler}")
    try:
        with progress_bar(description) as progress:
            yield progress
    except (KeyboardInterrupt, ConnectionError):
        note(f"what is finished is in {folder}: the same command resumes")
        raise


@contextmanager
def figure(path: str, size: tuple[float, float] = (6.4, 4.4)) -> Iterator["Figure"]:
    """Yield an empty figure, which needs no screen, and save it to ``path``."""
    from matplotlib.figure import Figure

    from klsmft.studies.plots.drawing import save_figure

    drawing = Figure(figsize=size, layout="constrained")
    yield drawing
    save_figure(drawing, path, dpi=160)
    note_written(path)


def draw(
    path: str | None, plot: Callable[..., Any], *results: Any, title: str = "", **options: Any
) -> None:
    """If a path is given, draw each result on the same axes with a plot helper, and save that."""
    if not path:
        return
    from klsmft.studies.plots.drawing import plain, set_title

    with figure(path) as drawing:
        ax = drawing.subplots()
        for result in results:
            plot(result, ax=ax, **options)
        if title:
            set_title(ax, plain(title), fontsize="medium")
