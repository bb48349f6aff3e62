"""A pool of threads that an interrupt does not have to wait for."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor


@contextlib.contextmanager
def thread_pool(threads: int) -> Iterator[Executor]:
    """On leaving, wait for the tasks that have started, and cancel those that are still queued."""
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
