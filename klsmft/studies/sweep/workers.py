"""Running the batches of a sweep on Dask workers."""

import itertools
import logging
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import psutil

from klsmft.errors import InputError, TooLargeError
from klsmft.memory import allowing, machine_memory
from klsmft.models.model import Model
from klsmft.studies.sweep.batches import Arrays, Job
from klsmft.version import __version__

CONNECT_SECONDS = 10

# The most batches submitted at a time. It is enough to keep a large cluster busy, without the whole
# of a huge sweep in the scheduler's memory.
_IN_FLIGHT = 2000

# A batch that needs a larger worker is given up once such a worker has died or left this often.
_MAX_LOSSES = 3


@contextmanager
def connect(address: str) -> Iterator[Any]:
    """A client of the scheduler at ``address``, for a command."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: install klsmft with its [dask] extra") from None
    if not address.strip():
        raise InputError("the scheduler's address is empty: it looks like tcp://host:8786")
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    logging.disable(logging.ERROR)  # Dask logs a traceback for what it also raises
    try:
        with client:
            yield client
    finally:
        logging.disable(logging.NOTSET)


def check_client(client: Any) -> None:
    if not (hasattr(client, "submit") and hasattr(client, "scheduler_info")):
        raise InputError(f"client must be a distributed.Client, got {client!r:.60}")


def run_on(
    client: Any, work: Iterable[tuple[int, Job, Model, Any]]
) -> Generator[tuple[int, Arrays | str], None, None]:
    """The number of each batch as it finishes, with its arrays or with the reason why it has none.

    Dask gives the batch of a worker that dies to another, and gives up on one that kills several.
    A batch that a worker refuses as too large is offered to the workers with more memory. If those
    die, Dask would wait for them in silence, so any other worker may then take the batch: its
    refusal is the signal to look for larger workers again.
    """
    from concurrent.futures import CancelledError

    from distributed import KilledWorker, as_completed
    from distributed.comm import CommClosedError

    waiting = iter(work)
    running: dict[Any, tuple[int, Job, Model, Any]] = {}
    finished = as_completed(loop=client.loop)
    offered: dict[int, set[str]] = {}
    losses = Counter[int]()

    def submit(tasks: Iterable[tuple[int, Job, Model, Any]], **where: Any) -> None:
        for task in tasks:
            future = client.submit(_klsmft_batch, *task[1:], __version__, pure=False, **where)
            running[future] = task
            finished.add(future)

    try:
        at_first = client.run(_memory_limit, on_error="ignore")
        submit(itertools.islice(waiting, _IN_FLIGHT))
        for future in finished:
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = "every worker that tried them died, perhaps for lack of memory"
            except (CancelledError, CommClosedError):
                raise ConnectionError(
                    "the Dask scheduler went away, or cancelled the sweep"
                ) from None
            task = running.pop(future)
            number = task[0]
            future.release()
            if isinstance(outcome, _Refusal):
                limits = client.run(_memory_limit, on_error="ignore")
                larger = {worker for worker, limit in limits.items() if limit > outcome.limit}
                # Dask may have given it to a larger worker to begin with.
                before = {worker for worker, limit in at_first.items() if limit > outcome.limit}
                losses[number] += not offered.pop(number, before) <= limits.keys()
                if larger and losses[number] < _MAX_LOSSES:
                    offered[number] = larger
                    submit([task], workers=sorted(larger), allow_other_workers=True)
                    continue
                lost = "a worker with more memory died or left, and " if losses[number] else ""
                outcome = lost + outcome.reason
            yield number, outcome
            submit(itertools.islice(waiting, 1))
    finally:
        for future in running:
            future.release()


class _Refusal(NamedTuple):
    """A worker's answer to a batch that exceeds its memory ``limit``, in bytes."""

    reason: str
    limit: float


def _memory_limit(dask_worker: Any) -> float:
    return dask_worker.memory_manager.memory_limit or psutil.virtual_memory().total


def _klsmft_batch(job: Job, model: Model, density: Any, version: str) -> Arrays | str | _Refusal:
    """Run one batch on a worker, within that worker's memory limit."""
    from distributed import get_worker

    if version != __version__:
        raise InputError(f"a Dask worker has klsmft {__version__}, and this process {version}")
    limit = _memory_limit(get_worker())
    try:
        with allowing(min(limit, machine_memory())):
            return job.run(model, density)
    except TooLargeError as error:
        return _Refusal(f"on a worker, {error}", limit)
