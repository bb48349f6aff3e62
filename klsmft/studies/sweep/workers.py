"""Running the batches of a sweep on Dask workers."""

import itertools
import logging
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from klsmft.errors import InputError
from klsmft.models.model import Model
from klsmft.studies.sweep.batches import Arrays, Job
from klsmft.version import __version__

CONNECT_SECONDS = 10

# Enough to keep a large cluster busy, without the whole of a huge sweep in the scheduler's memory.
_IN_FLIGHT = 2000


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
    """
    from concurrent.futures import CancelledError

    from distributed import KilledWorker, as_completed
    from distributed.comm import CommClosedError

    waiting = iter(work)
    running: dict[Any, int] = {}
    finished = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for number, *arguments in itertools.islice(waiting, count):
            future = client.submit(_klsmft_batch, *arguments, __version__, pure=False)
            running[future] = number
            finished.add(future)

    try:
        submit(_IN_FLIGHT)
        for future in finished:
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = "every worker that tried them died, perhaps for lack of memory"
            except (CancelledError, CommClosedError):
                raise ConnectionError(
                    "the Dask scheduler went away, or cancelled the sweep"
                ) from None
            yield running.pop(future), outcome
            future.release()
            submit(1)
    finally:
        for future in running:
            future.release()


def _klsmft_batch(job: Job, model: Model, density: Any, version: str) -> Arrays | str:
    if version != __version__:
        raise InputError(f"a Dask worker has klsmft {__version__}, and this process {version}")
    return job.run(model, density)
