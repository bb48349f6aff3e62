"""The batches of a sweep, put together again on the grid."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from klsmft.studies.export import versions
from klsmft.studies.sweep.batches import ENGINE, VERSIONS, WARNINGS, Arrays, Batch
from klsmft.studies.sweep.grid import Grid
from klsmft.studies.sweep.observables import Observables
from klsmft.studies.sweep.results import (
    DRIFTING,
    FAILED,
    FROZEN,
    IMPRECISE,
    OVERFULL,
    UNSETTLED,
    Results,
    label_of,
)

_STATUS = "U9"
_UNKNOWN, _BEFORE_RECORDING = "unknown", {"klsmft_version": "0.1.0"}
"""A batch without a record of its versions is from klsmft 0.1.0, which kept none."""

_STATUS_WARNINGS = {
    DRIFTING: "the simulation is still drifting {}, and may be off by more than its errors: "
    "use a longer warmup",
    FROZEN: "the simulated lattice has hardly changed, or a rule has hardly acted, {}: it is "
    "absorbed or too slow for this run, and the errors may be far too small",
    IMPRECISE: "the target error was not met {}: raise max_sweeps or replicas",
    UNSETTLED: "the tracers have not settled {}, and their results may be off by more than their "
    "errors: use more sweeps, and a longer warmup",
    FAILED: "the simulation failed {}",
}


class Collection:
    """Holds each quantity as ``[cluster, point]``, or as ``[point]`` if it is simulated."""

    def __init__(
        self, grid: Grid, clusters: np.ndarray | None, observables: Observables, simulated: bool
    ) -> None:
        self._grid, self._clusters, self._observables = grid, clusters, observables
        self._messages: list[tuple[int, str]] = []
        self._versions: dict[str, set[str]] = {name: set() for name in versions()}
        self._engines: set[str] = set()
        self._theory: Arrays = {}
        self._simulation: Arrays = {}
        self._incomplete: set[str] = set()
        """Quantities that a batch from an earlier release lacks. They are left out altogether."""
        status = np.full(grid.size, OVERFULL, _STATUS)
        status[grid.possible()] = FAILED  # until a batch says otherwise
        if clusters is not None:
            self._theory["status"] = np.tile(status, (clusters.size, 1))
            self._theory["flux"] = np.full((clusters.size, grid.size), np.nan)
        if simulated:
            self._simulation["simulation_status"] = status
            for name in ("simulated_flux", "simulated_flux_error"):
                self._simulation[name] = np.full(grid.size, np.nan)

    def add(self, batch: Batch, outcome: Arrays | str) -> None:
        """Put in the arrays of a batch, or note why it has none."""
        if isinstance(outcome, str):
            self._messages.append((batch.points[0], f"a batch of points was given up: {outcome}"))
            return
        for message in outcome[WARNINGS].tolist():
            if len(batch.points) != self._grid.size:  # a count within one batch would mislead
                message = re.sub(r"\([\d,]+ of [\d,]+ points\)", "(the first such point)", message)
            self._messages.append((batch.points[0], message))
        made = dict(outcome[VERSIONS].tolist()) if VERSIONS in outcome else _BEFORE_RECORDING
        for name, seen in self._versions.items():
            seen.add(made.get(name, _UNKNOWN))
        is_theory = batch.cluster is not None
        if not is_theory:
            self._engines.add(str(outcome.get(ENGINE, "bitwise")))
        if (newer := "simulated_" * (not is_theory) + "species_profile") not in outcome:
            self._incomplete |= {newer, f"{newer}_error"}
        arrays = self._theory if is_theory else self._simulation
        outer = self._theory["status"].shape if is_theory else (self._grid.size,)
        for name, values in outcome.items():
            if name in (WARNINGS, VERSIONS, ENGINE):
                continue
            axes = self._observables.axes_of(name)
            inner = tuple(len(self._observables.inner_axes[axis]) for axis in axes)
            if name not in arrays:
                arrays[name] = np.full(outer + inner, np.nan)
            # A chain may be shorter than others, and then fills only the first of the sites.
            filled: Any = [slice(length) for length in values.shape[values.ndim - len(inner) :]]
            target = arrays[name][batch.cluster] if is_theory else arrays[name]
            target[batch.points, *filled] = values

    def warnings(self) -> list[str]:
        """The warnings of the whole sweep, with each kind given once."""
        # Batches give the same warning with other numbers in it, and the first of them will do.
        kinds: dict[str, str] = {}
        for _, message in sorted(self._messages):
            kinds.setdefault(re.sub(r"\(.*?\)|[-+.\d]+(e[-+]\d+)?|\s", "", message), message)
        return [*kinds.values(), *self._status_warnings(), *self._version_warnings()]

    def results(self, provenance: dict[str, Any]) -> Results:
        """The arrays in the shape of the grid, with the statuses after the numbers."""
        coordinates = self._grid.coordinates
        with_n = self._grid.axes
        if self._clusters is not None:
            coordinates = {"n": self._clusters} | coordinates
            with_n = {"n": self._clusters.size} | with_n if self._clusters.ndim else with_n
        coordinates |= self._observables.inner_axes
        variables = {}
        for arrays, outer in ((self._theory, with_n), (self._simulation, self._grid.axes)):
            whole = (name for name in arrays if name not in self._incomplete)
            for name in sorted(whole, key=lambda name: arrays[name].dtype == _STATUS):
                axes = outer | {
                    axis: len(coordinates[axis]) for axis in self._observables.axes_of(name)
                }
                variables[name] = (tuple(axes), arrays[name].reshape(tuple(axes.values())))
        for name, named in self._grid.named.items():
            variables[f"{name}_name"] = ((label_of(name),), np.array(list(named)))
        used = self._versions | {ENGINE: self._engines}
        made = {name: ", ".join(sorted(seen)) for name, seen in used.items() if seen}
        return Results(variables, coordinates, provenance | made)

    def _version_warnings(self) -> Iterator[str]:
        known = {name: sorted(seen - {_UNKNOWN}) for name, seen in self._versions.items()}
        if mixed := [f"{name} {' and '.join(seen)}" for name, seen in known.items() if seen[1:]]:
            yield (
                f"the batches were calculated with different versions ({'; '.join(mixed)}), so a "
                "fresh sweep may not give the very same numbers"
            )

    def _status_warnings(self) -> Iterator[str]:
        if self._clusters is not None:
            for n, status in zip(self._clusters.ravel(), self._theory["status"], strict=True):
                if (failed := status == FAILED).any():
                    yield f"n = {n} has no trustworthy steady state {self._where(failed)}"
        for word, message in _STATUS_WARNINGS.items() if self._simulation else ():
            if (flagged := self._simulation["simulation_status"] == word).any():
                yield message.format(self._where(flagged))

    def _where(self, flagged: np.ndarray) -> str:
        """In words, how many points are flagged and which is the first."""
        if flagged.size == 1:
            return "at this point"
        values = self._grid.values(np.argmax(flagged))
        shown = {axis: f"{axis} = {values[axis]:g}" for axis in self._grid.axes}
        for name, named in self._grid.named.items():
            shown[label_of(name)] = f"{name}: {list(named)[int(values[label_of(name)])]}"
        first = ", ".join(shown.values())
        return f"at {flagged.sum():,} of {flagged.size:,} points (first at {first})"
