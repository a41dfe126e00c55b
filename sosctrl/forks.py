"""Independent steps on several cores at once, with the same results and the same counted work as on one.

A forked process needs no imports and no copy of its data, so it pays even for a tenth of a second. Forking is safe only
on Linux and with no other thread running. Anywhere else the steps run one after another.
"""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from multiprocessing.connection import Connection, Pipe, wait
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

    Steps that may be ``uneven`` in length go to whichever process is free, and this one only collects them.

    A step is done again in this process if it failed in another, so that its error is raised as usual; and also if it
    took more work than is left by its turn, so that it is cut short where it would be on one core.
    """
    count, places = max(min(_processes() if pays else 1, len(items)), 1), range(len(items))
    with ExitStack() as stack:
        shares: list[Iterable[int]] = [places[k::count] for k in range(1, count)]
        own = places[::count]
        if uneven and count > 1:
            shares, own = [stack.enter_context(_tickets(places))] * count, range(0)
        others = _Others([stack.enter_context(_forked(lambda place: step(items[place]), share)) for share in shares])
        for place, item in enumerate(items):
            outcome = None if place in own else others.outcome(place)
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
    with _forked(lambda _: step(), [0]) if _processes() > 1 else nullcontext() as pipe:
        others, owner = _Others([pipe]), os.getpid()  # a later fork must leave the pipe alone

        @cache
        def collected() -> Found:
            outcome = others.outcome(0) if os.getpid() == owner else None
            return outcome.found if outcome else step()

        yield collected


def _processes() -> int:
    return _cores.get() if sys.platform == "linux" and threading.active_count() == 1 else 1


@contextmanager
def _tickets(places: range) -> Iterator[Iterator[int]]:
    """Several processes may draw from these, and each place is drawn once."""
    reading, writing = os.pipe()
    with open(reading, "rb", buffering=0) as pipe:
        with open(writing, "wb") as filling:  # a byte each; any further steps are left to this process
            filling.write(bytes(places[:256]))
        yield (ticket[0] for ticket in iter(lambda: pipe.read(1), b""))


@contextmanager
def _forked(step: Callable[[int], Any], share: Iterable[int]) -> Iterator[Connection | None]:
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


def _serve(step: Callable[[int], Any], share: Iterable[int], other_end: Connection, pipe: Connection) -> NoReturn:
    try:
        other_end.close()  # so that writing fails if the parent is gone
        with using(1):
            for place in share:
                began = meter.spent()
                try:
                    pipe.send((place, _Outcome(step(place), meter.taken_back_to(began), clock.was_cut_short())))
                except Exception:
                    pipe.send((place, None))
                    raise
    finally:
        os._exit(0)


class _Others:
    """The processes that have steps to do."""

    def __init__(self, pipes: Iterable[Connection | None]) -> None:
        self._pipes, self._outcomes = [pipe for pipe in pipes if pipe], dict[int, _Outcome | None]()

    def outcome(self, place: int) -> _Outcome | None:
        """None if the step failed, or all have ended without it."""
        while self._pipes and place not in self._outcomes:
            if not (ready := wait(self._pipes, _POLL)):
                clock.check()
            for pipe in [pipe for pipe in self._pipes if pipe in ready]:
                try:
                    self._outcomes.update([pipe.recv()])
                except (EOFError, OSError):
                    self._pipes.remove(pipe)
        return self._outcomes.pop(place, None)
