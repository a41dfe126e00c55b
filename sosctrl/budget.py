"""Refusing a step before it is taken, if it would not fit in memory or could not be stopped in time."""

from sosctrl import clock, machine, meter
from sosctrl.errors import TooLargeError

_FEW_BYTES = 5e7  # asking the system takes longer than allocating this much
_OPERATIONS_A_SECOND = 1e10  # of one core, on the low side


class TooSlow(TooLargeError, clock.Expired):
    """Whoever has smaller steps to try may go on with those. For anyone else the time is as good as up."""


def afford(what: str, *, memory: float = 0.0, operations: float = 0.0) -> None:
    """``memory`` is in bytes. ``operations`` counts those of a single call, which no clock can cut short."""
    clock.check()
    if memory > _FEW_BYTES and memory > (free := machine.free_memory()):
        raise TooLargeError(
            f"{what} needs about {memory / 1e9:.3g} GB of memory, and {max(free, 0) / 1e9:.3g} GB is free"
        )
    seconds = operations / _OPERATIONS_A_SECOND
    over_its_block = seconds > max(meter.left_in_block(), 1.0)
    if over_its_block or seconds > max(clock.left(), 1.0):
        if not over_its_block:
            clock.note_cut_short()
        raise TooSlow(f"{what} needs about {seconds:.0f} s in one piece, which is more than the time that is left")
