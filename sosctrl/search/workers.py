"""Running jobs side by side: on the user's executor, or else in local processes."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, wait
from typing import Any, TypeVar

import loky

from sosctrl import clock, machine, meter
from sosctrl.errors import InputError, shorten

Given = TypeVar("Given")
Found = TypeVar("Found")
_POLL = 0.1
_TO_CONCLUDE = 1.0  # seconds before the last deadline, from which no answer is waited for


def executor_of(executor: Any) -> Executor | None:
    """A Dask client is not an executor, but has one."""
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(f"executor: expected a concurrent.futures executor or a Dask client, not {shorten(executor)}")
    return executor


def local_pool(workers: int) -> loky.ProcessPoolExecutor:
    return loky.ProcessPoolExecutor(workers, env=dict.fromkeys(machine.THREAD_SETTINGS, "1") if workers > 1 else None)


class Workers:
    """Local processes start only when there is more than one job at a time, and end with the block."""

    def __init__(self, executor: Any, cores: int) -> None:
        self._given, self._cores = executor_of(executor), cores
        self._own: loky.ProcessPoolExecutor | None = None

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        if self._own:
            self._own.shutdown(kill_workers=True)
        self._own = None

    def memory_share(self, count: int) -> float:
        """Of a worker's memory, for each of so many jobs."""
        return 1.0 if self._given else 1 / min(count, self._cores)

    def _runs_here(self, count: int) -> bool:
        return not self._given and min(self._cores, count) < 2

    def charge(self, works: Sequence[float], count: int) -> None:
        """Jobs side by side count as much as the busiest worker. Those that ran here are counted already."""
        if works and not self._runs_here(count):
            meter.charge_work(max(works) if self._given else max(*works, sum(works) / self._cores))

    def map(self, function: Callable[[Given], Found], tasks: Sequence[Given]) -> list[Found | Exception | None]:
        """For each task its result, or why it was lost; None if the time ran out first."""
        if self._runs_here(len(tasks)):
            return [None if clock.is_late() else function(task) for task in tasks]
        futures = [self._submit(function, task) for task in tasks]
        try:
            with clock.stage("solve"):
                while wait(futures, _POLL).not_done and clock.left() > _TO_CONCLUDE:
                    pass
            found = [self._outcome(future) if future.done() else None for future in futures]
            if not all(future.done() for future in futures):
                clock.note_cut_short()
        finally:
            for future in futures:
                future.cancel()
        if any(isinstance(outcome, Exception) for outcome in found):  # a worker that dies takes its pool along
            self.__exit__()
            self._given = None if any(isinstance(outcome, _Refused) for outcome in found) else self._given
        return found

    def _submit(self, function: Callable[[Given], Found], task: Given) -> Future[Found]:
        if (executor := self._given) is None:
            executor = self._own = self._own or local_pool(self._cores)
        try:
            return executor.submit(function, task)
        except Exception as error:
            refused: Future[Found] = Future()
            refused.set_exception(_Refused(f"{type(error).__name__}: {error}"))
            return refused

    @staticmethod
    def _outcome(future: Future[Found]) -> Found | Exception:
        try:
            return future.result()
        except Exception as error:
            return error


class _Refused(Exception):
    """The executor takes no more work, so local processes stand in for it."""
