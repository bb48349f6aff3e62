"""Theory and simulation over a grid of densities, parameters and cluster sizes."""

import contextlib
import math
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from klsmft.errors import InputError, PhysicsWarning, warn, whole_number
from klsmft.files import PathLike
from klsmft.lattices.cluster import Cluster
from klsmft.lattices.lattice import CHAIN
from klsmft.lattices.period import is_auto, parse_period, stated_period
from klsmft.memory import allowing, require_memory
from klsmft.models.chain import chain_of, is_uneven
from klsmft.models.model import Model, cluster_of, require_constant
from klsmft.models.model_file import model_to_toml, table_to_toml
from klsmft.models.schedule import Schedule
from klsmft.models.values import PerSite
from klsmft.progress import shows_progress
from klsmft.studies.export import FORMAT_VERSION, provenance
from klsmft.studies.sweep.batches import Arrays, Batch, Progress, TheoryJob, theory_batches
from klsmft.studies.sweep.checkpoint import Checkpoint
from klsmft.studies.sweep.collection import Collection
from klsmft.studies.sweep.grid import Grid, make_grid
from klsmft.studies.sweep.observables import Observables, choose_observables
from klsmft.studies.sweep.results import Results
from klsmft.studies.sweep.workers import check_client, run_on

if TYPE_CHECKING:
    import xarray as xr


@shows_progress("sweeping")
def sweep(
    model: Model,
    n: Any = None,
    density: Any = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    gradients: bool = False,
    gaps: int = 0,
    patterns: Sequence[str] = (),
    headways: Any = (),
    frequencies: Sequence[str] = (),
    sensitivity: str | None = None,
    variance: bool | str = False,
    response: str | None = None,
    omega: Any = (),
    initial: str | None = None,
    size: int | None = None,
    period: Any = None,
    check_stability: bool = True,
    simulate: Mapping[str, Any] | None = None,
    checkpoint: PathLike | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> "xr.Dataset":
    """Solve and simulate the model at every combination of the values given.

    Unlike in `solve`, arrays do not broadcast: each list becomes an axis of its own, and each
    single value a scalar coordinate. A point that fails is NaN, and its ``status`` says so.

    Args:
        model: any model. A parameter that has a list of values in it becomes an axis too.
        n: a cluster as for `solve`, or a list of them; None for simulation alone.
        density: a number or a list; for several species, a tuple of those.
        parameters: a dict with a number or a list for any parameter, in place of the model's value.
            One parameter may have a list or a dict of `PerSite`, such as genes of any lengths, or
            of `Schedule`.
        gradients: also record the derivatives of the flux, ``dflux_dE`` and so on, for every
            parameter and the density.
        gaps: also record the distribution of the gaps 0 to ``gaps - 1``.
        patterns: also record the probability of each of these, such as ``["1100", "0011"]``.
        headways: also record the distribution of `time_headways` at these times.
        frequencies: also record how often these rules fire. Rules with a name are always recorded.
        sensitivity: also record the derivatives and the rate control of this rule's frequency, or
            of ``"flux"`` or ``"density"``.
        variance: also record the `current_variance` of the flux if True, or of this rule. On a
            uniform lattice it falls as 1 / sites. It is given for the size of the simulation, or
            without a simulation multiplied by the number of sites.
        response: also record the `frequency_response` of the flux to this parameter, as
            ``response_real`` and ``response_imag``.
        omega: the angular frequencies of that response.
        initial: instead of a density, a pattern that repeats, to start from.
        size: the number of sites of an open chain, for theory and simulation alike, unless a
            `PerSite` implies it. The size of a simulated ring goes into ``simulate``.
        period: as in `solve`; the ``order_parameter`` is then recorded too.
        check_stability: whether to warn if a wave would grow on a uniform state.
        simulate: also simulate each point, with this dict of arguments for `simulate`: size, and
            any of warmup, sweeps, replicas, seed, target_error, max_sweeps, engine and tracers.
        checkpoint: a folder to save into as the sweep goes, and to resume from.
        client: a ``distributed.Client``, whose workers do the calculating.
        progress: called now and then with the fraction done.

    Returns:
        An ``xarray.Dataset``. The theory's ``flux``, ``status`` and so on have the axes
        ``[n, parameters..., density]``. ``simulated_flux``, ``simulated_flux_error``,
        ``simulation_status`` and so on lack the axis n. A parameter that is named like one of these
        is called ``parameter_<name>``. ``attrs`` holds the model, the settings and the versions.

    Raises:
        InputError: before any work, if an argument is wrong or the checkpoint is another sweep's.
        TooLargeError: if the grid has more than 10⁷ points, or would not fit in memory.

    Warns:
        PhysicsWarning: once for each kind of trouble, such as points that failed or a simulation
            that is still drifting.

    Example:
        >>> from klsmft import TASEP
        >>> results = sweep(TASEP(), 1, [0.1, 0.5], parameters={"q": [1, 2]})
        >>> results.flux.sel(q=2).values.round(6)
        array([0.18, 0.5 ])
    """
    from klsmft.studies.sweep.storage import to_dataset

    study = plan_sweep(
        model,
        n,
        density,
        parameters=parameters,
        gradients=gradients,
        gaps=gaps,
        patterns=patterns,
        headways=headways,
        frequencies=frequencies,
        sensitivity=sensitivity,
        variance=variance,
        response=response,
        omega=omega,
        initial=initial,
        size=size,
        period=period,
        check_stability=check_stability,
        simulate=simulate,
        remote=client is not None,
    )
    return to_dataset(study.run(checkpoint=checkpoint, client=client, progress=progress))


@dataclass(frozen=True, eq=False)
class Study:
    """A sweep whose arguments have been checked; `sweep` describes them."""

    grid: Grid
    clusters: np.ndarray | None
    """The coordinate n."""
    gradients: bool
    observables: Observables
    start: dict[str, Any]
    """Any ``initial`` or ``period``, and the ``size`` of an open chain."""
    protocol: dict[str, Any]
    """The arguments of `simulate`; empty if nothing is simulated."""
    batches: list[Batch]

    def run(
        self,
        *,
        checkpoint: PathLike | None = None,
        client: Any = None,
        progress: Progress | None = None,
    ) -> Results:
        """Calculate whatever the checkpoint does not hold yet."""
        if client is not None:
            check_client(client)
        store = None if checkpoint is None else Checkpoint(checkpoint, self.settings())
        collection = Collection(self.grid, self.clusters, self.observables, bool(self.protocol))
        missing = {}
        for number, batch in enumerate(self.batches):
            if store and (saved := store.load(number)):
                collection.add(batch, saved)
            else:
                missing[number] = batch

        total, done = sum(batch.seconds for batch in missing.values()), 0.0

        def report(seconds: float) -> None:
            if progress:
                progress(min((done + seconds) / total, 1.0))

        if client is None:
            outcomes = self._run_here(missing, store, report)
        else:
            work = ((k, batch.job, *self.grid.at(batch.points)) for k, batch in missing.items())
            outcomes = run_on(client, work)
        with contextlib.closing(outcomes):
            for number, outcome in outcomes:
                if store and not isinstance(outcome, str):
                    store.save(number, outcome)
                collection.add(missing[number], outcome)
                done += missing[number].seconds
                report(0)
        if progress:
            progress(1.0)

        cautions = collection.warnings()
        for caution in cautions:
            warn(caution, PhysicsWarning)
        used = {**self.start, **self.protocol, "warnings": "\n".join(cautions) or None}
        used["sensitivity_of"] = self.observables.sensitivity
        used |= {"variance_of": self.observables.variance, "response_to": self.observables.response}
        for name, named in self.grid.named.items():
            if schedules := {k: x for k, x in named.items() if isinstance(x, Schedule)}:
                used[f"schedules_of_{name}"] = table_to_toml(schedules)
        return collection.results(provenance(self.grid.model, **used))

    def _run_here(
        self, batches: dict[int, Batch], store: Checkpoint | None, report: Progress
    ) -> Generator[tuple[int, Arrays | str], None, None]:
        for number, batch in batches.items():

            def part(fraction: float, seconds: float = batch.seconds) -> None:
                report(fraction * seconds)

            scratch = store.unfinished(number) if store else None
            yield number, batch.job.run(*self.grid.at(batch.points), part, scratch)

    def settings(self) -> dict[str, Any]:
        """All that the results depend on, which identifies the sweep's checkpoint.

        klsmft's version is left out, so that a checkpoint outlives an upgrade. For the same reason
        the keys and their order must stay as they are, and a new key appears only if it is used.
        """
        blank = self.grid.model.replace(dict.fromkeys(self.grid.parameters))
        return {
            "format_version": FORMAT_VERSION,
            "model": model_to_toml(blank),
            "n": None if self.clusters is None else self.clusters.tolist(),
            **{f"values of {label}": values for label, values in self.grid.coordinates.items()},
            "gradients": self.gradients,
            "gaps": self.observables.gaps,
            "patterns": self.observables.patterns,
            **{
                f"sites of {name}": np.hstack(list(map(_as_setting, named.values())))
                for name, named in self.grid.named.items()
            },
            **({"headways": np.array(times)} if (times := self.observables.headways) else {}),
            **({"frequencies": rules} if (rules := self.observables.rules) else {}),
            **({"sensitivity": of} if (of := self.observables.sensitivity) else {}),
            **({"variance": counted} if (counted := self.observables.variance) else {}),
            **({"response": name} if (name := self.observables.response) else {}),
            **({"omega": np.array(omega)} if (omega := self.observables.omega) else {}),
            **self.start,
            **self.protocol,
            "batches": np.array([len(batch.points) for batch in self.batches]),
        }


def _as_setting(value: PerSite | Schedule) -> np.ndarray:
    """Numbers that identify the value. The -1 marks where one chain ends and the next begins."""
    if isinstance(value, Schedule):
        return np.frombuffer(value.fingerprint.encode(), np.uint8)
    return np.append(value, -1)


def plan_sweep(
    model: Model,
    n: Any = None,
    density: Any = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    gradients: bool = False,
    gaps: int = 0,
    patterns: Sequence[str] = (),
    headways: Any = (),
    frequencies: Sequence[str] = (),
    sensitivity: str | None = None,
    variance: bool | str = False,
    response: str | None = None,
    omega: Any = (),
    initial: str | None = None,
    size: int | None = None,
    period: Any = None,
    check_stability: bool = True,
    simulate: Mapping[str, Any] | None = None,
    remote: bool = False,
) -> Study:
    """Check the arguments of `sweep`, and cut the work into batches, without running any.

    Whether a ``remote`` batch fits in memory is left to the worker that gets it.
    """
    if not isinstance(initial, str | None):
        raise InputError(f"a sweep's initial is a pattern such as '1100', got {initial!r:.60}")
    grid = make_grid(model, density, parameters)
    clusters, labels = _clusters(n, model)
    if not clusters and simulate is None:
        raise InputError("there is nothing to calculate: give a cluster size n, or simulate")
    if gradients and not clusters:
        raise InputError("gradients come from the theory: give a cluster size n")
    # The model at one point of each group, since the groups differ in their chain or schedule.
    samples = [grid.at(points[:1])[0] for points in grid.groups()]
    if size is not None and not is_uneven(samples[0]):
        raise InputError("size is for an open chain: give that of a ring in simulate")
    if isinstance(simulate, Mapping) and is_uneven(samples[0]):
        size = simulate.get("size") if size is None else size
        if size is not None:
            simulate = {"size": size, **simulate}
            _check_simulated_size(size, simulate["size"] or size)
    longest = max(chain_of(each, size).length if is_uneven(each) else 0 for each in samples)
    observables = choose_observables(
        samples[0],
        gaps,
        patterns,
        sites=longest,
        headways=headways,
        frequencies=frequencies,
        sensitivity=sensitivity,
        variance=variance,
        response=response,
        omega=omega,
        period=period,
    )
    if variance and clusters:
        from klsmft.analysis.fluctuations import require_variance

        require_variance(model)
    if response is not None and not clusters:
        raise InputError("the response comes from the theory: give a cluster size n")
    if gradients or sensitivity or response or observables.headways or (variance and clusters):
        for each in samples:
            require_constant(each)
    if period is not None and not is_auto(period):
        period = stated_period(parse_period(period, model.dim))
    columns = (  # roughly how many numbers each method keeps for a point
        10
        + sum(map(len, observables.inner_axes.values()))
        + (2 + model.species) * (longest * (model.lanes or 1) + observables.bonds)
        + (bool(gradients) + bool(sensitivity)) * len(model.parameters)
    )
    needed = 16 * grid.size * columns * (len(clusters) + 2 * (simulate is not None))
    require_memory(needed, f"a sweep of {grid.size:,} points", "use a coarser grid")

    batches, settings = [], {}
    with allowing(math.inf if remote else None):
        for place, cluster in enumerate(clusters):
            job = TheoryJob(
                observables,
                initial,
                period,
                cluster=cluster,
                gradients=bool(gradients),
                size=size,
                check_stability=check_stability,
                simulated_size=size
                or (simulate.get("size") if isinstance(simulate, Mapping) else None),
            )
            batches += theory_batches(grid, place, job)
        if simulate is not None:
            from klsmft.studies.sweep.simulated import protocol, simulation_batches, with_lags

            settings = protocol(grid, simulate, initial)
            observables = with_lags(observables, settings, model)
            batches += simulation_batches(grid, settings, observables, initial, period)
    given = {"initial": initial, "size": size, "period": period and str(period)}
    start = {name: value for name, value in given.items() if value}
    return Study(grid, labels, bool(gradients), observables, start, settings, batches)


def _check_simulated_size(size: int, simulated: Any) -> None:
    """The simulated chain may be shorter than the theory's, as its profile is padded with NaN."""
    if np.ndim(simulated) == 0 and whole_number("size", simulated, 1) > whole_number(
        "size", size, 1
    ):
        raise InputError(
            f"size is {size} and the size in simulate is {simulated}, whose profile would not fit "
            "in the results: give just one of them"
        )


def _clusters(n: Any, model: Model) -> tuple[list[Cluster], np.ndarray | None]:
    """The clusters, and their coordinate: numbers on a chain, and else names such as "2x2"."""
    rectangle = model.dim == 2 and not model.lattice and isinstance(n, tuple) and len(n) == 2
    rectangle = rectangle and not any(isinstance(side, tuple | list) for side in n)
    several = isinstance(n, list | tuple | range) or np.ndim(n) > 0
    single = rectangle or not several
    if n is None or (not single and len(n) == 0):
        return [], None
    clusters = [cluster_of(model, spec) for spec in ([n] if single else n)]
    labels = [cluster.spec if cluster.lattice == CHAIN else str(cluster) for cluster in clusters]
    if len(set(labels)) < len(labels):
        raise InputError(f"n lists a cluster more than once: {', '.join(map(str, labels))}")
    return clusters, np.array(labels[0] if single else labels)
