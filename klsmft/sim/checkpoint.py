"""A run's record on disk: a NumPy ``.npz`` archive, with the settings that it belongs to."""

import dataclasses
import hashlib
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any, get_args

import numpy as np

from klsmft.errors import InputError, warn
from klsmft.files import atomic_path
from klsmft.models.model import schedules_of
from klsmft.sim.plan import Engine, Plan
from klsmft.sim.record import Record, blank_record

FORMAT = 3
"""Increase this whenever the file's layout changes, or the trajectory that follows from a seed.

Format 1 does not record the number of ensembles, which was 1 in every run with blocks, nor NumPy's
version. Formats 1 and 2 do not name the engine, which was the bitwise one.
"""

_UNREADABLE = (
    OSError,
    ValueError,
    KeyError,
    EOFError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


def save_checkpoint(path: Path, plan: Plan, record: Record) -> None:
    """Write the record and the plan's settings, replacing the file atomically."""
    arrays = {name: part for name, part in record._asdict().items() if part is not None}
    made = {"format": FORMAT, "ensembles": plan.layout.ensembles, "numpy": np.__version__}
    with atomic_path(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        archive.writestr("settings.json", json.dumps(made | _settings(plan)))
        for name, array in arrays.items():
            with archive.open(_member(name), "w", force_zip64=True) as member:
                np.save(member, array)


def load_checkpoint(path: Path, plan: Plan) -> tuple[Plan, Record]:
    """The plan, with the engine and the ensembles that the run began with, and the saved record.

    A file that is damaged, or belongs to another run, is refused and left unchanged.
    """
    remedy = "remove it to start again, or choose another path"
    try:
        with zipfile.ZipFile(path) as archive:
            with archive.open("settings.json") as member:
                saved = json.loads(member.read(100_000))
            if not isinstance(saved, dict):
                raise ValueError("no settings")
            saved.setdefault("engine", "bitwise")
            saved.setdefault("tracers", False)
            if plan.engine_undecided and saved["engine"] in get_args(Engine):
                plan = dataclasses.replace(plan, engine=saved["engine"], engine_undecided=False)
            differing = [key for key, value in _settings(plan).items() if saved.get(key) != value]
            known = saved.get("format") in (1, 2, FORMAT)
            if known and not differing:
                ensembles = saved.get("ensembles", 1 if plan.has_blocks else None)
                if ensembles == 1 and plan.lattice.uniform:
                    plan = dataclasses.replace(plan, ensembles=1)
                blank = blank_record(plan)._asdict()
                record = Record(*(_read(archive, name, like) for name, like in blank.items()))
    except _UNREADABLE as error:
        raise InputError(f"{path} is damaged or is not a checkpoint ({error}): {remedy}") from None
    if not known:
        raise InputError(f"{path} was written by another version of klsmft: {remedy}")
    if differing:
        what = ", ".join(differing)
        raise InputError(f"{path} is the checkpoint of a run that differs in {what}: {remedy}")
    if saved.get("numpy", np.__version__) != np.__version__:
        message = (
            f"{path} was saved with NumPy {saved['numpy']}, and this is {np.__version__}: the run "
            "is as valid, but its random numbers may not be those of one that was never stopped"
        )
        warn(message)
    return plan, record


def _member(name: str) -> str:
    """The name of the file within the archive that holds a field of the record."""
    return "legs.npy" if name == "segments" else f"{name}.npy"


def _read(archive: zipfile.ZipFile, name: str, like: Any) -> Any:
    """Read one array, which must have the shape and type of ``like``.

    It is read to its end, since only then does the archive check its CRC.
    """
    if like is None:
        return None
    expected = np.asarray(like)
    with archive.open(_member(name)) as member:
        np.lib.format.read_magic(member)
        header = np.lib.format.read_array_header_1_0(member)
        data = member.read(expected.nbytes + 1)
    if header != (expected.shape, False, expected.dtype):
        raise ValueError(f"{name} has the wrong shape")
    array = np.frombuffer(data, expected.dtype).reshape(expected.shape)
    return array.copy() if array.ndim else int(array)


def _settings(plan: Plan) -> dict[str, Any]:
    """Everything that the result depends on. A checkpoint is resumed only if all of it agrees."""
    dynamics = plan.dynamics
    rules: list[Any] = [
        (r.sites, r.before, r.after, str(r.rate), r.displacement) for r in dynamics.rules
    ]
    # Each of these parts is empty for a model without the feature, so that the digest of such a
    # model is the same in every format.
    ends = [(r.at, r.margin) for r in dynamics.rules] * (dynamics.open or dynamics.width > 1)
    names = [r.name for r in dynamics.rules] * bool(dynamics.names)
    counts: list[Any] = [
        (r.condition, r.hop and r.hop[:2]) for r in dynamics.rules
    ] * dynamics.lattice.crystal
    if dynamics.lattice.has_lanes_or_roads:
        counts = [dynamics.lattice.fingerprint[-2:], *((r.only, r.at) for r in dynamics.rules)]
    schedules = {name: each.fingerprint for name, each in schedules_of(plan.model).items()}
    values = sorted({**plan.model.parameters, **schedules}.items())
    return {
        "rules": _digest(repr((rules + ends + names + counts, dynamics.dim, dynamics.update))),
        "parameters": _digest(*(part for pair in values for part in pair)),
        "size": list(plan.lattice.shape),
        "density or initial": _digest(plan.start.data),
        "times": None if plan.times is None else _digest(plan.times),
        "target_error": None if plan.target_error is None else _digest(plan.target_error),
        "warmup": plan.warmup,
        "sweeps": plan.sweeps,
        "max_sweeps": None if plan.target_error is None else plan.max_sweeps,
        "replicas": plan.replicas,
        "seed": hex(plan.seed),
        "tracers": plan.tracers,
        "engine": plan.engine,
    }


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for array in map(np.asarray, parts):
        digest.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
