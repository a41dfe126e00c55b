"""Independent steps on several cores at once, with the same results and the same counted work as on one.

A forked process needs no imports and no copy of its data, so it pays even for a tenth of a second. Forking is safe only
on Linux and with no other thread running. Anywhere else the steps run one after another.
"""

import os
import pickle
import select
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, BinaryIO, NoReturn, TypeVar

from sosctrl import clock, meter

Given = TypeVar("Given")
Found = TypeVar("Found")
_POLL = 0.05  # seconds between two looks at the clock

_cores: ContextVar[int] = ContextVar("cores", default=1)


@contextmanager
def using(cores: int) -> Iterator[None]:
    token = _cores.set(cores)
    try:
        yield
    finally:
        _cores.reset(token)


def side_by_side(step: Callable[[Given], Found], items: Sequence[Given]) -> Iterator[Found]:
    """``map``, for steps that change nothing, and whose results do not depend on the work that is left.

    A step that fails in another process is done again in this one, where its error is raised as usual.
    """
    count = max(min(_processes(), len(items)), 1)
    own, *shares = (items[len(items) * k // count : len(items) * (k + 1) // count] for k in range(count))
    with ExitStack() as stack:
        pipes = [stack.enter_context(_forked(step, share)) for share in shares]
        yield from map(step, own)
        for pipe, share in zip(pipes, shares):
            outcomes = _received(pipe) if pipe else []
            for found, work, was_cut_short in outcomes:
                meter.charge_work(work)
                if was_cut_short:
                    clock.note_cut_short()
                yield found
            yield from map(step, share[len(outcomes) :])


def both(first: Callable[[], Given], second: Callable[[], Found]) -> tuple[Given, Found]:
    """Two such steps. Only the result of the second must be one that can be pickled."""
    steps: list[Callable[[], Any]] = [first, second]
    one, other = side_by_side(lambda step: step(), steps)
    return one, other


@contextmanager
def begun(step: Callable[[], Found]) -> Iterator[Callable[[], Found]]:
    """A step that changes nothing and counts no work, begun now if there is a core for it. Yields what collects it.

    If it was not begun, or failed there, it is done when it is collected.
    """
    with _forked(lambda _: step(), [None]) if _processes() > 1 else nullcontext() as pipe:

        @cache
        def collected() -> Found:
            outcomes = _received(pipe) if pipe else []
            return outcomes[0][0] if outcomes else step()

        yield collected


def _processes() -> int:
    return _cores.get() if sys.platform == "linux" and threading.active_count() == 1 else 1


@contextmanager
def _forked(step: Callable[[Any], Any], share: Sequence[Any]) -> Iterator[BinaryIO | None]:
    """The pipe from a process that does these steps, and that ends with the block; None if there can be none."""
    reading, writing = os.pipe()
    with open(reading, "rb") as pipe:
        child = None
        with suppress(OSError), warnings.catch_warnings(action="ignore"):  # about BLAS's threads, which are at rest
            child = os.fork()
        if child == 0:
            _serve(step, share, pipe, writing)
        os.close(writing)
        try:
            yield pipe if child else None
        finally:
            if child:
                with suppress(OSError):
                    os.kill(child, signal.SIGKILL)
                    os.waitpid(child, 0)


def _serve(step: Callable[[Any], Any], share: Sequence[Any], other_end: BinaryIO, writing: int) -> NoReturn:
    try:
        other_end.close()  # so that writing fails if the parent is gone
        outcomes = []
        with suppress(Exception), using(1):
            for item in share:
                began = meter.spent()
                outcomes.append((step(item), meter.spent() - began, clock.was_cut_short()))
        with open(writing, "wb") as pipe:
            pickle.dump(outcomes, pipe)
    finally:
        os._exit(0)


def _received(pipe: BinaryIO) -> list[tuple[Any, float, bool]]:
    waiting = select.poll()
    waiting.register(pipe)
    while not waiting.poll(1000 * _POLL):
        clock.check()
    with suppress(EOFError, pickle.UnpicklingError):  # the process died
        return pickle.load(pipe)
    return []
