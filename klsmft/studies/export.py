"""Named columns as CSV or JSON, with a record of where they came from."""

import csv
import io
import json
import math
import platform
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from klsmft.estimate import Estimate
from klsmft.models.model import Model
from klsmft.models.model_file import model_to_toml
from klsmft.version import __version__

FORMAT_VERSION = 1

IN_EVERY_ROW: tuple[str, ...] = (
    "model_name",
    "size",
    "warmup",
    "sweeps",
    "replicas",
    "seed",
    "klsmft_version",
    "format_version",
)
"""CSV has no comments that every reader skips, so this part of the provenance becomes columns."""


def provenance(model: Model, **settings: Any) -> dict[str, Any]:
    """What is needed to calculate a result again. Settings that are None are left out."""
    return {
        "format_version": FORMAT_VERSION,
        "model_name": model.name,
        "model": model_to_toml(model),
        **{name: _storable(value) for name, value in settings.items() if value is not None},
        **versions(),
    }


def versions() -> dict[str, str]:
    """The versions of klsmft, its numerical libraries and Python in this process."""
    libraries = {name: sys.modules[name].__version__ for name in ("jax", "numpy", "sympy")}
    return {
        "klsmft_version": __version__,
        **{f"{name}_version": version for name, version in libraries.items()},
        "python_version": platform.python_version(),
    }


def _storable(value: Any) -> Any:
    """A value that netCDF can hold as an attribute."""
    if isinstance(value, tuple):
        return "x".join(map(str, value))
    if isinstance(value, bool):
        return int(value)
    return str(value) if isinstance(value, int) and value >= 2**63 else value


def with_errors(quantities: Mapping[str, Any]) -> dict[str, Any]:
    """Each `Estimate` as two columns, such as ``flux`` and ``flux_error``."""
    columns: dict[str, Any] = {}
    for name, values in quantities.items():
        if isinstance(values, Estimate):
            columns |= {name: values.value, f"{name}_error": values.error}
        else:
            columns[name] = values
    return columns


def csv_text(columns: Mapping[str, Any], origin: Mapping[str, Any]) -> str:
    """One header row, then numbers to full precision; a missing one is ``nan``."""
    repeated = {name: origin[name] for name in IN_EVERY_ROW if name in origin}
    cells = _equally_long(
        {**columns, **{name: value for name, value in repeated.items() if name not in columns}}
    )
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_inert, cells))
    plain = (list(map(_inert, c)) if c and isinstance(c[0], str) else c for c in cells.values())
    writer.writerows(zip(*plain, strict=True))
    return text.getvalue()


def json_text(columns: Mapping[str, Any], origin: Mapping[str, Any]) -> str:
    """The provenance, and under ``"rows"`` an object for each row.

    JSON has neither NaN nor infinity: they become ``null`` and ``"inf"``.
    """
    cells = _equally_long(columns)
    rows = (dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True))
    head = "".join(f"  {_json(name)}: {_json(value)},\n" for name, value in origin.items())
    body = ",\n".join(f"    {_json(row)}" for row in rows)
    return f'{{\n{head}  "rows": [\n{body}\n  ]\n}}\n'


def _equally_long(columns: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Each column as a list, where a single value fills its column."""
    listed = {name: np.ravel(column).tolist() for name, column in columns.items()}
    rows = next((len(column) for column in listed.values() if len(column) != 1), 1)
    return {name: column * rows if len(column) == 1 else column for name, column in listed.items()}


def _inert(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _json(value: Any) -> str:
    return json.dumps(_finite(value), allow_nan=False)


def _finite(value: Any) -> Any:
    """The value in plain Python, with None for each NaN and text for each infinity."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    return list(map(_finite, value)) if isinstance(value, list | tuple) else value
