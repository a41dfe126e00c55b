"""Independent steps on several cores at once, with the same results and the same counted work as on one.

A forked process needs no imports and no copy of its data, so it pays even for a tenth of a second. Forking is safe only
on Linux and with no other thread running. Anywhere else the steps run one after another.
"""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from itertools import cycle
from multiprocessing.connection import Connection, Pipe
from typing import Any, NamedTuple, NoReturn, TypeVar

from sosctrl import clock, meter

Given = TypeVar("Given")
Found = TypeVar("Found")
_POLL = 0.05  # seconds between two looks at the clock

_cores: ContextVar[int] = ContextVar("cores", default=1)


class _Outcome(NamedTuple):
    """Of a step in another process."""

    found: Any
    work: float
    was_cut_short: bool


@contextmanager
def using(cores: int) -> Iterator[None]:
    token = _cores.set(cores)
    try:
        yield
    finally:
        _cores.reset(token)


def side_by_side(
    step: Callable[[Given], Found], items: Sequence[Given], pays: bool = True, uneven: bool = False
) -> Generator[Found, None, None]:
    """``map``, for steps that change nothing. The processes take them in turn, unless that never ``pays``.

    Steps that may be ``uneven`` in length get more processes than there are cores, and the system evens them out.

    A step is done again in this process if it failed in another, so that its error is raised as usual; and also if it
    took more work than is left by its turn, so that it is cut short where it would be on one core.
    """
    count = _processes() if pays else 1
    count = max(min(2 * count if uneven and count > 1 else count, len(items)), 1)
    with ExitStack() as stack:
        pipes = [None, *(stack.enter_context(_forked(step, items[k::count])) for k in range(1, count))]
        for item, pipe in zip(items, cycle(pipes)):
            outcome = _received(pipe)
            if outcome is None or outcome.work > meter.left_in_block():
                yield step(item)
                continue
            meter.charge_work(outcome.work)
            if outcome.was_cut_short:
                clock.note_cut_short()
            yield outcome.found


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
        owner = os.getpid()  # a later fork must leave the pipe alone

        @cache
        def collected() -> Found:
            outcome = _received(pipe if os.getpid() == owner else None)
            return outcome.found if outcome else step()

        yield collected


def _processes() -> int:
    return _cores.get() if sys.platform == "linux" and threading.active_count() == 1 else 1


@contextmanager
def _forked(step: Callable[[Any], Any], share: Sequence[Any]) -> Iterator[Connection | None]:
    """The pipe from a process that does these steps, and that ends with the block; None if there can be none."""
    pipe, writing = Pipe(duplex=False)
    with pipe:
        child = None
        with suppress(OSError), warnings.catch_warnings(action="ignore"):  # about BLAS's threads, which are at rest
            child = os.fork()
        if child == 0:
            _serve(step, share, pipe, writing)
        writing.close()
        try:
            yield pipe if child else None
        finally:
            if child:
                with suppress(OSError):
                    os.kill(child, signal.SIGKILL)
                    os.waitpid(child, 0)


def _serve(step: Callable[[Any], Any], share: Sequence[Any], other_end: Connection, pipe: Connection) -> NoReturn:
    try:
        other_end.close()  # so that writing fails if the parent is gone
        with using(1):
            for item in share:
                began = meter.spent()
                pipe.send(_Outcome(step(item), meter.spent() - began, clock.was_cut_short()))
    finally:
        os._exit(0)


def _received(pipe: Connection | None) -> _Outcome | None:
    """None if there is no process, or it has ended."""
    while pipe and not pipe.poll(_POLL):
        clock.check()
    with suppress(EOFError, OSError):
        return pipe.recv() if pipe else None
    return None
