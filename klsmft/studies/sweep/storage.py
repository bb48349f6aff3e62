"""Sweeps as ``xarray.Dataset``, and in netCDF, CSV and JSON files."""

import os
import re
from pathlib import Path

import numpy as np
import xarray as xr

from klsmft.errors import InputError
from klsmft.files import PathLike, expand_home, write_bytes, write_text
from klsmft.memory import require_memory
from klsmft.studies.export import FORMAT_VERSION, csv_text, json_text
from klsmft.studies.sweep.results import Results

NETCDF = ".nc"
_TABLES = {".csv": csv_text, ".json": json_text}


def to_dataset(results: Results) -> xr.Dataset:
    """The same arrays, with xarray's labels."""
    return xr.Dataset(results.variables, results.coordinates, results.provenance)


def check_format(path: PathLike) -> str:
    """The suffix of ``path``, if it is one that `save_sweep` writes."""
    suffix = Path(path).suffix.lower()
    if suffix not in (NETCDF, *_TABLES):
        raise InputError(f"the name of a saved sweep must end in .nc, .csv or .json, got '{path}'")
    return suffix


def save_sweep(results: xr.Dataset, path: PathLike) -> None:
    """Write a sweep, or a selection from one, as netCDF (``.nc``), ``.csv`` or ``.json``.

    netCDF keeps everything, and `load_sweep` reads it back. The other two are tables, with a row
    for each cluster and point. An existing file is replaced only once the new one is complete.

    Args:
        results: the Dataset that `sweep` returns, or a selection from it that keeps its ``attrs``.
        path: the file to write. Its suffix chooses the format.

    Raises:
        InputError: if the suffix is unknown, the results are not from a sweep, or the file cannot
            be written.

    Example:
        >>> import pathlib, tempfile
        >>> from klsmft import TASEP, sweep
        >>> results = sweep(TASEP(q=1, alpha=[0.1, 0.2]), 1, size=5)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_sweep(results, path := pathlib.Path(folder, "chain.csv"))
        ...     print(path.read_text().split(",")[:4])
        ['n', 'q', 'alpha', 'flux']
    """
    suffix = check_format(path)
    if not isinstance(results, xr.Dataset) or "format_version" not in results.attrs:
        raise InputError("save_sweep takes the Dataset that sweep returns, with its attrs")
    # Where a selection has masked a point, its status is NaN among text.
    masked = {k: v for k, v in results.data_vars.items() if v.dtype.kind == "O"}
    results = results.assign({k: v.fillna("").astype(str) for k, v in masked.items()})
    if suffix != NETCDF:
        write_text(path, _TABLES[suffix](_from_dataset(results).columns(), results.attrs))
        return
    # Fixed-width text is many times faster to write and to read than variable-length strings.
    encoding = {
        name: {"dtype": "S1", "zlib": values.ndim > 0}
        for name, values in results.data_vars.items()
        if values.dtype.kind == "U"
    }
    # HDF5 crashes the process after a write that fails, so it writes only to memory.
    require_memory(2 * results.nbytes, f"writing {path}", "save a selection of the sweep")
    write_bytes(path, bytes(results.to_netcdf(engine="h5netcdf", encoding=encoding)))


def load_sweep(path: PathLike) -> xr.Dataset:
    """Read the netCDF file of a sweep into memory, after checking its format version.

    Args:
        path: a ``.nc`` file from `save_sweep` or ``klsmft sweep``.

    Returns:
        The Dataset that was saved, with its provenance in ``attrs``. The file is closed again.

    Raises:
        InputError: if the file is missing, damaged, not a sweep, or of another format version.
            CSV and JSON tables are not read.

    Example:
        >>> import tempfile
        >>> from klsmft import TASEP, sweep
        >>> results = sweep(TASEP(q=1, alpha=[0.1, 0.2]), 1, size=5)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_sweep(results, f"{folder}/chain.nc")
        ...     load_sweep(f"{folder}/chain.nc").flux.values.round(2)
        array([0.09, 0.16])
    """
    file = expand_home(path)
    if not file.is_file():
        raise InputError(f"cannot read {path}: there is no such file")
    try:
        with xr.open_dataset(file, engine="h5netcdf") as stored:
            _check_version(path, stored.attrs.get("format_version"))
            results = stored.load().drop_encoding()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        if isinstance(error, BlockingIOError) or re.search(
            "unable to lock|already open", str(error)
        ):
            raise InputError(f"cannot read {path}: it is locked, and open for writing") from None
        if isinstance(error, OSError) and error.errno:
            raise InputError(f"cannot read {path}: {os.strerror(error.errno)}") from None
        raise InputError(f"cannot read {path}: {_why_unreadable(file)}") from None
    for name, values in results.variables.items():
        if values.dtype.kind == "O":
            results[name] = results[name].astype(str)
    results.attrs = {
        k: v.item() if isinstance(v, np.generic) else v for k, v in results.attrs.items()
    }
    return results


def _why_unreadable(file: Path) -> str:
    with file.open("rb") as opened:
        start = opened.read(2**20)
    if start.startswith(b"{") and b'"format_version"' in start:
        table, reader = "JSON", "json.load"
    elif b",format_version" in start.partition(b"\n")[0]:
        table, reader = "CSV", "pandas.read_csv"
    else:
        return "it is damaged, or not a netCDF file"
    return (
        f"it is a {table} table, not a netCDF file. Read it with {reader}, or save the sweep as "
        ".nc for load_sweep"
    )


def _check_version(path: PathLike, version: object) -> None:
    if version is None:
        raise InputError(f"{path} is not a klsmft sweep: it has no format version")
    if not np.array_equal(version, FORMAT_VERSION):  # type: ignore[arg-type]
        raise InputError(
            f"{path} has format {version}, and this klsmft reads {FORMAT_VERSION}: upgrade it"
        )


def _from_dataset(dataset: xr.Dataset) -> Results:
    fixed = {name: values for name, values in dataset.coords.items() if values.ndim == 0}
    order = [name for name in dataset.coords if name in fixed or name in dataset.dims]
    order += [name for name in dataset.dims if name not in order]
    return Results(
        {
            str(name): (tuple(map(str, values.dims)), values.values)
            for name, values in dataset.variables.items()
            if name not in order
        },
        {str(name): dataset[name].values for name in order},
        dataset.attrs,
    )
