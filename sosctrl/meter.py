"""Counting work. Decisions go by this and never by the clock, so the same command makes the same ones.

A unit of work is about a second on one core of the machine that docs/benchmarks.rst describes, and a time limit allows
one unit for each of its seconds. Nothing is charged inside a cached function, or a second call would count less.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

#: The work of one of each, as fitted by benchmarks/work.py. Each also stands for the bookkeeping around it.
PRICES = {
    "polynomial": 1.9e-4,
    "polynomial term": 4.2e-7,
    "constraint": 8.8e-4,
    "sampled number": 1.7e-8,
    "solver iteration": 1.2e-3,
    "solver call": 1.4e-6,
    "solver operation": 3.0e-11,
    "solver eigen entry": 2.6e-7,
    "checked square": 9.6e-4,
    "checked entry": 1.6e-6,
    "tube side": 3.5e-4,
    "mode visit": 3.0e-1,
    "chart": 9.6e-4,
    "slab": 5.7e-5,
    "IPOPT call": 3.5e-3,
    "IPOPT setup entry": 1.0e-6,
    "IPOPT iteration": 5.7e-4,
    "IPOPT row": 1.7e-6,
    "IPOPT entry": 1.2e-7,
    "IPOPT instruction": 2.7e-9,
    "Newton step": 2.0e-4,
    "formula call": 1.8e-5,
    "formula": 6.4e-7,
    "formula point": 1.0e-8,
    "linear program entry": 1.5e-6,
    "table call": 1.8e-5,
    "table entry": 3.4e-10,
}


@dataclass
class Meter:
    """The work of one job."""

    allowance: float
    spent: float = 0.0

    def add(self, kind: str, count: float) -> None:
        self.spent += PRICES[kind] * count


_meter: ContextVar[Meter | None] = ContextVar("meter", default=None)
_end_of_block: ContextVar[float] = ContextVar("end of block", default=math.inf)


@contextmanager
def running(allowance: float) -> Iterator[None]:
    """Around a job, which may itself be part of another."""
    tokens = _meter.set(Meter(allowance)), _end_of_block.set(math.inf)
    try:
        yield
    finally:
        _meter.reset(tokens[0])
        _end_of_block.reset(tokens[1])


@contextmanager
def block(work: float) -> Iterator[None]:
    """Around a step that may do this much work, and no more than the block that it is in."""
    own_meter = _meter.set(_meter.get() or Meter(math.inf))
    own_end = _end_of_block.set(min(spent() + work, _end_of_block.get()))
    try:
        yield
    finally:
        _end_of_block.reset(own_end)
        _meter.reset(own_meter)


def price_of(counts: Mapping[str, float]) -> float:
    return sum(PRICES[kind] * count for kind, count in counts.items())


def charge(kind: str, count: float = 1) -> None:
    if meter := _meter.get():
        meter.add(kind, count)


def charge_work(work: float) -> None:
    """For what was counted in another process."""
    if meter := _meter.get():
        meter.spent += work


def taken_back_to(earlier: float) -> float:
    """The work since then, which no longer counts. So no step of a forked process depends on its earlier ones."""
    work = spent() - earlier
    if meter := _meter.get():
        meter.spent = earlier
    return work


def spent() -> float:
    return meter.spent if (meter := _meter.get()) else 0.0


def left_in_block() -> float:
    """A block is cut short when this falls below zero."""
    return _end_of_block.get() - spent()


def left() -> float:
    """What there is still to plan with. A job's allowance only steers it: a step that has begun is finished."""
    allowance = meter.allowance if (meter := _meter.get()) else math.inf
    return min(allowance - spent(), left_in_block())
