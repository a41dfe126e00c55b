"""The running job's time: its limit, Ctrl-C, and where the time went.

A job has two deadlines. At the first, whatever only improves a result stops. What makes a result of the work so
far, such as certifying it, may go on until the second. Ctrl-C brings both forward. Every long loop calls
:func:`check`, so nothing is ever interrupted halfway through a change.

The clock only stops a job, and the job notes that it did. What a job does until then goes by :mod:`sosctrl.meter`.
"""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from sosctrl import meter

_GRACE_SECONDS, _GRACE_SHARE = 3.0, 0.06  # from the first deadline to the second, whichever is more
_GRACE_AFTER_INTERRUPT = 1.5


class Expired(Exception):
    """The time is up. Whoever set the limit catches this, and goes on with the best result so far."""


class Job:
    """The deadlines and the timings of one call."""

    def __init__(self, seconds: float = math.inf) -> None:
        self._since = time.monotonic()
        self.deadline = self._since + seconds
        self.last_call = self.deadline + max(_GRACE_SECONDS, _GRACE_SHARE * seconds)
        self.presses = 0  # of Ctrl-C
        self.cut_short = False  # whether a deadline has stopped anything
        self.blind = False  # whether code is running that does not look at the clock, but stops on an exception
        self._stage, self._timings = "build", dict[str, float]()

    def switch(self, stage: str) -> str:
        now, previous = time.monotonic(), self._stage
        self._timings[previous] = self._timings.get(previous, 0.0) + now - self._since
        self._stage, self._since = stage, now
        return previous

    def timings(self) -> dict[str, float]:
        """Seconds by stage. Every moment of the job counts for exactly one."""
        self.switch(self._stage)
        return dict(self._timings)

    @property
    def interrupted(self) -> bool:
        return self.presses > 0

    def interrupt(self, *_: Any) -> None:
        self.presses += 1
        self.deadline = min(self.deadline, time.monotonic())
        self.last_call = min(self.last_call, time.monotonic() + _GRACE_AFTER_INTERRUPT)
        if self.presses > 1 or self.blind:
            raise KeyboardInterrupt


_job: ContextVar[Job | None] = ContextVar("job", default=None)
_finished: ContextVar[Job | None] = ContextVar("finished", default=None)
_own_deadline: ContextVar[float | None] = ContextVar("deadline", default=None)


def _current() -> Job:
    return _job.get() or Job()


@contextmanager
def job(seconds: float, work: float | None = None) -> Iterator[Job]:
    """In the main thread, the first Ctrl-C ends the job early, and a second one raises as usual.

    ``work`` is its allowance, where that is not the one that its seconds give.
    """
    token = _job.set(running := Job(seconds))
    try:
        with _heeding_ctrl_c(running), meter.running(seconds if work is None else work):
            yield running
    finally:
        _job.reset(token)
        _finished.set(running)


@contextmanager
def _heeding_ctrl_c(running: Job) -> Iterator[None]:
    """Unless this is not the main thread, or Ctrl-C has a handler already."""
    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, running.interrupt)
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def job_unless_running(seconds: float, work: float) -> Iterator[Job]:
    """For work that may be part of a job here, or be sent to another process."""
    if running := _job.get():
        yield running
    else:
        with job(seconds, work) as running:
            yield running


def left_of_last_job(spare: float) -> float:
    """Seconds until the second deadline of the job that has just ended; and so many more, unless it was interrupted."""
    last = _finished.get() or Job()
    return last.last_call - time.monotonic() + (0.0 if last.interrupted else spare)


def timings() -> dict[str, float]:
    return _current().timings()


def elapsed() -> float:
    return sum(timings().values())


def to_deadline() -> float:
    """Seconds until the first deadline, or the end of an optional block."""
    deadline = _own_deadline.get()
    return min(_current().deadline, math.inf if deadline is None else deadline) - time.monotonic()


def left() -> float:
    """Seconds until the running block must end."""
    return _current().last_call - time.monotonic() if _own_deadline.get() is None else to_deadline()


def is_late() -> bool:
    """Whether the first deadline has passed. Whoever asks is about to leave something out if so."""
    if late := to_deadline() <= 0:
        note_cut_short()
    return late


def note_cut_short() -> None:
    _current().cut_short = True


def was_cut_short() -> bool:
    """Whether the time limit, and not Ctrl-C, has kept the job from something."""
    return _current().cut_short and not _current().interrupted


def check() -> None:
    if meter.left_in_block() < 0:
        raise Expired
    if (_job.get() or _own_deadline.get()) and left() < 0:
        note_cut_short()
        raise Expired


@contextmanager
def optional(work: float = math.inf, *, seconds: float = math.inf) -> Iterator[None]:
    """A block that ends quietly after this much work, or at the first deadline.

    ``seconds`` is for what follows a job and is no part of its result.
    """
    token = _own_deadline.set(min(time.monotonic() + seconds, _own_deadline.get() or math.inf))
    try:
        with meter.block(work), suppress(Expired):
            yield
    finally:
        _own_deadline.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    running = _current()
    previous = running.switch(name)
    try:
        yield
    finally:
        running.switch(previous)


@contextmanager
def blind() -> Iterator[None]:
    """Around compiled code that heeds only exceptions. CasADi may swallow the one from Ctrl-C, or change it.

    So the key is noted as well. It then ends the block as the deadline does, or outside a job as it usually does.
    """
    running = _current()
    was_blind, presses = running.blind, running.presses
    try:
        running.blind = True
        with _heeding_ctrl_c(running):
            yield
    except (KeyboardInterrupt, Exception):
        if running.presses == presses:
            raise
    finally:
        running.blind = was_blind
    if running.presses > presses:
        raise Expired if running is _job.get() and running.presses == 1 else KeyboardInterrupt
    if running.interrupted:
        raise Expired
