"""What makes calls from several threads, and from a forked child, safe."""

import os
import threading
from collections.abc import Callable
from contextlib import ContextDecorator
from typing import TYPE_CHECKING, Any, Generic, TypeVar

Value = TypeVar("Value")
_FORK_PATIENCE = 30.0  # seconds that a fork waits for another thread to let go of a lock


class ForkSafeLock:
    """A reentrant lock that a forked child never finds held by a thread that it does not have.

    A fork first waits for the lock, so that the child does not inherit half of what the lock protects.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._forker: int | None = None
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=self._before_fork, after_in_parent=self._in_parent, after_in_child=self._in_child
            )

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _before_fork(self) -> None:
        if self._lock.acquire(timeout=_FORK_PATIENCE):
            self._forker = threading.get_ident()

    def _in_parent(self) -> None:
        if self._forker == threading.get_ident():
            self._forker = None
            self._lock.release()

    def _in_child(self) -> None:
        if self._forker == threading.get_ident():
            self._in_parent()
        else:
            self._lock, self._forker = threading.RLock(), None


#: Held while a module is imported on first use. Python's own import locks do not survive a fork.
IMPORTING = ForkSafeLock()


class HeldSetting(ContextDecorator, Generic[Value]):
    """A setting of the whole process that must have our value while any of our calls runs.

    The first caller changes it, and the last puts back what the user had. A ``with`` block is given the user's value.
    """

    def __init__(self, read: Callable[[], Value], write: Callable[[Value], None], ours: Callable[[], Value]) -> None:
        self._read, self._write, self._ours = read, write, ours
        self._lock = ForkSafeLock()
        self._callers: list[int] = []  # a thread's number, once for each block that it is in
        self._users_value: Value
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_other_threads)

    def __enter__(self) -> Value:
        with self._lock:
            if not self._callers:
                self._users_value = self._read()
                self._write(self._ours())
            self._callers.append(threading.get_ident())
            return self._users_value

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers.remove(threading.get_ident())
            if not self._callers:
                self._write(self._users_value)

    def _forget_other_threads(self) -> None:
        was_held = bool(self._callers)
        self._callers = [caller for caller in self._callers if caller == threading.get_ident()]
        if was_held and not self._callers:
            self._write(self._users_value)


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property:
        """As in functools from Python 3.12 on.

        In 3.11 that one holds a lock for all instances while it computes, which makes threads wait for one another
        and hangs a forked child.
        """

        def __init__(self, compute: Callable[[Any], Any]) -> None:
            self._compute, self.__doc__ = compute, compute.__doc__

        def __set_name__(self, _: type, name: str) -> None:
            self._name = name

        def __get__(self, instance: Any, _: type | None = None) -> Any:
            if instance is None:
                return self
            return vars(instance).setdefault(self._name, self._compute(instance))
