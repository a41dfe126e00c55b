"""Ctrl-C as something to finish on, not to crash on."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def interruptible() -> Iterator[threading.Event]:
    """Ends the block quietly on Ctrl-C, and sets the event.

    CasADi swallows the exception or turns it into another, so the block must also look at the event.
    """
    pressed = threading.Event()

    def handler(*_: Any) -> None:
        pressed.set()
        raise KeyboardInterrupt

    ours = threading.current_thread() is threading.main_thread()
    ours = ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, handler)
    try:
        yield pressed
    except KeyboardInterrupt:
        pressed.set()
    except Exception:
        if not pressed.is_set():
            raise
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
