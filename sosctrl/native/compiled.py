"""The only machine code of our own: the loop that makes recorded calls, and the kernels. None is part of any proof.

LLVM compiles them once in a process: on another core while a job begins, or else when they are first needed.
"""

import ctypes
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from typing import Any

from sosctrl import clock, forks
from sosctrl.concurrency import IMPORTING
from sosctrl.errors import shorten
from sosctrl.native import assembler, executor
from sosctrl.native.kernels import elementwise, products, spectra, triangles

KERNELS = [
    value
    for module in (elementwise, products, spectra, triangles)
    for value in vars(module).values()
    if isinstance(value, assembler.Kernel) and value.home == module.__name__
]

_ahead: ContextVar[Callable[[], bytes] | None] = ContextVar("machine code", default=None)


@dataclass(frozen=True)
class Compiled:
    """The entry points. Both functions let go of the interpreter lock."""

    engine: object  # owns the code
    lead: Callable[[int, int, int], None]
    work: Callable[[int, int, int], None]
    kernels: Mapping[str, int]
    pause: int  # the system's call that offers the core to another thread


def compiled() -> Compiled | None:
    """None where no machine code can be generated."""
    return _outcome()[0]


def why_not_compiled() -> str | None:
    """None also if that has not been tried."""
    return _outcome()[1] if _was_tried() else None


def _was_tried() -> bool:
    return _compile_once.cache_info().currsize > 0


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Around a job that will need the code."""
    if _was_tried() or _ahead.get():
        yield
        return
    with forks.begun(_machine_code) as collected:
        token = _ahead.set(collected)
        try:
            yield
        finally:
            _ahead.reset(token)


def _outcome() -> tuple[Compiled | None, str | None]:
    with IMPORTING:  # a second engine would free the code that the tapes of the first still call
        return _compile_once()


@cache
def _compile_once() -> tuple[Compiled | None, str | None]:
    try:
        return _compile(), None
    except clock.Expired:  # while it waited for the other core; the next call tries again
        raise
    except Exception as error:  # llvmlite is missing or broken, or the system forbids executable memory
        return None, f"{type(error).__name__}: {shorten(error, 200)}"


def _target_machine() -> Any:
    from llvmlite import binding

    with suppress(RuntimeError):  # needed before llvmlite 0.45, and refused from then on
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    features = ""
    with suppress(RuntimeError):  # not every system can tell
        features = binding.get_host_cpu_features().flatten()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(features=features, opt=1, jit=True)


def _machine_code() -> bytes:
    from llvmlite import binding

    assembly = "".join([assembler.DECLARATIONS, executor.ASSEMBLY, *(kernel.assembly() for kernel in KERNELS)])
    machine, module = _target_machine(), binding.parse_assembly(assembly)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return machine.emit_object(module)


def _compile() -> Compiled:
    from llvmlite import binding

    binding.check_jit_execution()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())
    code = (_ahead.get() or _machine_code)()
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
    lead, work = (entry(engine.get_function_address(name)) for name in ("lead", "work"))
    kernels = {kernel.name: engine.get_function_address(kernel.name) for kernel in KERNELS}
    pause = ctypes.CDLL("kernel32").SwitchToThread if sys.platform == "win32" else ctypes.CDLL(None).sched_yield
    return Compiled((engine, code), lead, work, kernels, ctypes.cast(pause, ctypes.c_void_p).value or 0)
