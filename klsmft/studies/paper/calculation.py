"""Running the sweeps behind some figures, and saying beforehand how long that takes."""

import hashlib
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xarray as xr

from klsmft.errors import InputError, PhysicsWarning
from klsmft.files import PathLike, check_writable, expand_home
from klsmft.studies.paper.figures import Figure
from klsmft.studies.paper.protocol import Protocol
from klsmft.studies.paper.settling import compared_with_control
from klsmft.studies.paper.sweeps import CONTROL, SIMULATED, sweep_arguments
from klsmft.studies.sweep.batches import Batch, Progress
from klsmft.studies.sweep.checkpoint import Checkpoint
from klsmft.studies.sweep.simulated import SimulationJob
from klsmft.studies.sweep.storage import to_dataset
from klsmft.studies.sweep.study import Study, plan_sweep

CHECKPOINTS, SWEEPS = "checkpoints", "sweeps"

_TRIAL_SECONDS = 1.0


@dataclass(frozen=True, eq=False)
class Calculation:
    """The checked sweeps of some figures, and the folder that they are saved in."""

    figures: Sequence[Figure]
    protocol: Protocol
    folder: Path
    studies: dict[str, Study]

    def make_folder(self) -> None:
        """Fail now, rather than after the work, if the results could not be written."""
        try:
            for name in (CHECKPOINTS, SWEEPS):
                (self.folder / name).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot write into {self.folder}: {error.strerror}") from None
        for figure in self.figures:
            check_writable(self.folder / f"{figure.stem}.png")

    def simulation_seconds(self) -> float:
        """Estimate how long the simulations that are not yet saved would take on this machine.

        One batch of each kind is timed for about a second.
        """
        timed: dict[tuple[int, int], float] = {}
        total = 0.0
        for study, batch in self._unsimulated():
            kind = (study.grid.model.dim, len(batch.points))
            if kind not in timed:
                timed[kind] = _seconds_for(study, batch) / _length(study)
            total += timed[kind] * _length(study)
        return total

    def run(self, client: Any = None, progress: Progress | None = None) -> dict[str, xr.Dataset]:
        """Calculate whatever the checkpoints do not hold. Warnings go into each ``attrs``."""
        self.make_folder()
        sweeps = self._run_all(client, progress)
        return sweeps | {
            name: compared_with_control(results, sweeps[_control(name)])
            for name, results in sweeps.items()
            if name.endswith(SIMULATED)
        }

    def _run_all(self, client: Any, progress: Progress | None) -> dict[str, xr.Dataset]:
        cost = {name: sum(b.seconds for b in study.batches) for name, study in self.studies.items()}
        done = dict.fromkeys(cost, 0.0)

        def one(name: str) -> xr.Dataset:
            def report(fraction: float) -> None:
                done[name] = fraction * cost[name]
                if progress:
                    progress(sum(done.values()) / sum(cost.values()))

            study, checkpoint = self.studies[name], self._checkpoint(name)
            return to_dataset(study.run(checkpoint=checkpoint, client=client, progress=report))

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PhysicsWarning)
            if client is None:
                return {name: one(name) for name in self.studies}
            # A sweep has only a few batches, so all are sent at once to keep the workers busy.
            pool = ThreadPoolExecutor(len(self.studies))
            try:
                running = {name: pool.submit(one, name) for name in self.studies}
                for finished in as_completed(running.values()):
                    finished.result()
                return {name: future.result() for name, future in running.items()}
            finally:
                pool.shutdown(wait=False)

    def _checkpoint(self, name: str) -> Path:
        """A sweep's folder, named by a hash of its settings, so that each protocol has its own."""
        settings = self.studies[name].settings()
        text = repr({k: v.tolist() if hasattr(v, "tolist") else v for k, v in settings.items()})
        return self.folder / CHECKPOINTS / f"{name}-{hashlib.sha256(text.encode()).hexdigest()[:8]}"

    def _unsimulated(self) -> Iterator[tuple[Study, Batch]]:
        """The batches of simulation that no checkpoint holds."""
        for name, study in self.studies.items():
            folder = self._checkpoint(name)
            store = Checkpoint(folder, study.settings()) if folder.is_dir() else None
            for number, batch in enumerate(study.batches):
                if batch.cluster is None and not (store and store.load(number)):
                    yield study, batch


def plan_paper(figures: Sequence[Figure], protocol: Protocol, folder: PathLike) -> Calculation:
    """Check every sweep that the figures need, without running any."""
    arguments = sweep_arguments(protocol)
    names = [name for figure in figures for name in figure.needs]
    names += [_control(name) for name in names if name.endswith(SIMULATED)]
    studies = {name: plan_sweep(**arguments[name]) for name in dict.fromkeys(names)}
    return Calculation(figures, protocol, expand_home(folder), studies)


def _control(simulation: str) -> str:
    """The name of a simulation's control run."""
    return simulation.removesuffix(SIMULATED) + CONTROL


class _Enough(Exception):
    """Raised to end a run that was started only to be timed."""


def _length(study: Study) -> int:
    """The sweeps of one run, with its warm-up."""
    return study.protocol["warmup"] + study.protocol["sweeps"]


def _seconds_for(study: Study, batch: Batch) -> float:
    """Start the batch, and extrapolate from its pace once it is compiled."""
    assert isinstance(batch.job, SimulationJob)
    measuring = batch.job.settings | {"warmup": 0, "sweeps": _length(study)}
    trial = replace(batch.job, settings=measuring)
    marks: list[tuple[float, float]] = []

    def mark(fraction: float) -> None:
        marks.append((time.perf_counter(), fraction))
        if fraction >= 1 or marks[-1][0] - marks[0][0] > _TRIAL_SECONDS:
            raise _Enough

    with suppress(_Enough):
        trial.run(*study.grid.at(batch.points), mark)
    if len(marks) < 2:
        return 0.0
    (start, first), (end, last) = marks[0], marks[-1]
    return (end - start) / (last - first)
