"""Independent tasks spread over this machine's cores, or over a Dask cluster."""

import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import TypeVar

from threadpoolctl import threadpool_limits

from safe_rlmpc_ros.errors import SafeRlmpcError

Task = TypeVar("Task")
Result = TypeVar("Result")
CONNECT_SECONDS = 10


def parallel_map(
    function: Callable[[Task], Result],
    tasks: Sequence[Task],
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[Result]:
    """Yield function(task) in the tasks' order, so that results never depend on where they ran.

    Args:
        function: Picklable, and free of side effects, since Dask repeats a lost worker's tasks.
        tasks: Picklable.
        workers: How many local processes. By default, one for each core that this one may use.
        scheduler: The address of a Dask scheduler to use instead.
    """
    call = partial(_on_one_thread, function)
    workers = min(workers or _usable_cores(), len(tasks))
    if scheduler is not None:
        yield from _on_cluster(call, tasks, scheduler)
    elif workers <= 1:
        yield from map(call, tasks)
    else:
        pool = ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn"))
        try:
            yield from pool.map(call, tasks)
        finally:
            pool.shutdown(cancel_futures=True)


def _on_one_thread(function: Callable[[Task], Result], task: Task) -> Result:
    # The number of BLAS threads changes the order of sums, and so the last digits.
    with threadpool_limits(1):
        return function(task)


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _on_cluster(
    function: Callable[[Task], Result], tasks: Sequence[Task], address: str
) -> Iterator[Result]:
    try:
        from distributed import Client
    except ImportError:
        raise SafeRlmpcError(
            "--scheduler needs Dask: install this package's `dask` extra"
        ) from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SafeRlmpcError(f"--scheduler {address}: no Dask scheduler answers: {error}") from None
    with client:
        futures = client.map(function, list(tasks), pure=False)[::-1]
        while futures:
            yield futures.pop().result()
