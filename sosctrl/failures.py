"""Going on after a step has failed, so that it does not cost what was found before it."""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sosctrl import clock
from sosctrl.errors import SosctrlError, shorten


def cause_of(error: Exception) -> str:
    """In words. An error that nobody raised on purpose is raised again if the user asked for tracebacks."""
    if isinstance(error, SosctrlError):
        return str(error)
    if isinstance(error, MemoryError):
        return "it ran out of memory"
    if os.environ.get("SOSCTRL_TRACEBACK"):
        raise error
    file = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
    place = f"{type(error).__name__} in {file.parent.name}/{file.name}"
    return f"it failed with {place}: {shorten(error, 300)} (SOSCTRL_TRACEBACK=1 shows more)"


@contextmanager
def dispensable(loss: str, notes: list[str]) -> Iterator[None]:
    """A block that the result can do without. If it fails, a note says what is missing and why."""
    try:
        yield
    except clock.Expired:
        pass
    except Exception as error:
        notes.append(f"{loss}: {cause_of(error)}.")
