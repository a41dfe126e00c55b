"""The only machine code of our own: a loop that makes recorded calls, and one elementwise kernel.

LLVM compiles both when they are first needed, in a few hundredths of a second. Neither is part of any proof.
"""

import ctypes
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

from sosctrl.concurrency import IMPORTING
from sosctrl.errors import shorten
from sosctrl.native.interpreted import ARGUMENTS

#: The words of a team's board. Tickets number all tasks ever posted, so a late helper cannot take a stale one.
#: The counters that threads write lie a cache line apart.
TAKEN, DONE, POSTED, FIRST, TABLE, CLOSED, SCRATCH, ROOM, PAUSE, WORDS = 0, 8, 16, 17, 18, 19, 20, 21, 22, 32


def _word(name: str, array: str, place: int) -> str:
    return f"%{name}.at = getelementptr i64, i64* %{array}, i64 {place}\n%{name} = load i64, i64* %{name}.at\n"


def _argument(k: int) -> str:
    """An address in the scratch space moves to this thread's own copy of that."""
    return f"""{_word(f"given{k}", "call", k + 1)}
    %offset{k} = sub i64 %given{k}, %scratch
    %inside{k} = icmp ult i64 %offset{k}, %room
    %moved{k} = add i64 %given{k}, %own
    %argument{k} = select i1 %inside{k}, i64 %moved{k}, i64 %given{k}
    """


_CALLEE = f"void ({', '.join(['i64'] * ARGUMENTS)})"

# A row of the table is a task: the address of its first call, that after its last, and how many tasks it waits for.
# Thread 0 returns when all tasks are done, and a helper when it has found none so many times in a row.
_EXECUTOR = f"""
define void @work(i64* %board, i64 %thread, i64 %patience) {{
entry:
    {_word("scratch", "board", SCRATCH)} {_word("room", "board", ROOM)} {_word("pause.word", "board", PAUSE)}
    %pause = inttoptr i64 %pause.word to void ()*
    %own = mul i64 %room, %thread
    %leads = icmp eq i64 %thread, 0
    %taken.at = getelementptr i64, i64* %board, i64 {TAKEN}
    %done.at = getelementptr i64, i64* %board, i64 {DONE}
    %posted.at = getelementptr i64, i64* %board, i64 {POSTED}
    %closed.at = getelementptr i64, i64* %board, i64 {CLOSED}
    br label %look
look:
    %idle = phi i64 [0, %entry], [0, %claim], [0, %finish], [%idle.next, %rest]
    %ticket = load atomic i64, i64* %taken.at acquire, align 8
    %posted = load atomic i64, i64* %posted.at acquire, align 8
    %any = icmp slt i64 %ticket, %posted
    br i1 %any, label %claim, label %none
none:
    %done.all = load atomic i64, i64* %done.at acquire, align 8
    %closed = load atomic i64, i64* %closed.at monotonic, align 8
    %complete = icmp eq i64 %done.all, %posted
    %waited = or i64 %idle, %closed
    %tired = icmp uge i64 %waited, %patience
    %leave = select i1 %leads, i1 %complete, i1 %tired
    br i1 %leave, label %exit, label %rest
rest:
    call void %pause()
    %idle.next = add i64 %idle, 1
    br label %look
claim:
    %following = add i64 %ticket, 1
    %swap = cmpxchg i64* %taken.at, i64 %ticket, i64 %following acq_rel monotonic
    %won = extractvalue {{i64, i1}} %swap, 1
    br i1 %won, label %open, label %look
open:
    {_word("first", "board", FIRST)} {_word("table", "board", TABLE)}
    %index = sub i64 %ticket, %first
    %bytes = mul i64 %index, 24
    %task.word = add i64 %table, %bytes
    %task = inttoptr i64 %task.word to i64*
    {_word("begin", "task", 0)} {_word("end", "task", 1)} {_word("earlier", "task", 2)}
    %needed = add i64 %first, %earlier
    br label %wait
wait:
    %done = load atomic i64, i64* %done.at acquire, align 8
    %ready = icmp sge i64 %done, %needed
    br i1 %ready, label %next, label %hold
hold:
    call void %pause()
    br label %wait
next:
    %here = phi i64 [%begin, %wait], [%after, %make]
    %more = icmp ult i64 %here, %end
    br i1 %more, label %make, label %finish
make:
    %call = inttoptr i64 %here to i64*
    {_word("function.word", "call", 0)}
    %function = inttoptr i64 %function.word to {_CALLEE}*
    {"".join(map(_argument, range(ARGUMENTS)))}
    call void %function({", ".join(f"i64 %argument{k}" for k in range(ARGUMENTS))})
    %after = add i64 %here, {8 * (ARGUMENTS + 1)}
    br label %next
finish:
    %before = atomicrmw add i64* %done.at, i64 1 acq_rel
    br label %look
exit:
    ret void
}}

define void @lead(i64* %board, i64 %table, i64 %count) {{
    {_word("posted", "board", POSTED)}
    %first.at = getelementptr i64, i64* %board, i64 {FIRST}
    %table.at = getelementptr i64, i64* %board, i64 {TABLE}
    store i64 %posted, i64* %first.at
    store i64 %table, i64* %table.at
    %all = add i64 %posted, %count
    store atomic i64 %all, i64* %posted.at release, align 8
    call void @work(i64* %board, i64 0, i64 0)
    ret void
}}
"""

_MATRICES = ("out", "plus", "a", "b", "c")
_OPERANDS = ", ".join(f"double* %{name}, i64 %{name}.stride" for name in (*_MATRICES, "d"))


def _rows(loop: str, width: int, before: str, start: str, after: str) -> str:
    """Down one column, so many entries at a time while that many are left."""
    kind = f"<{width} x double>"
    places = "".join(
        f"%{name}.{loop}.at = getelementptr double, double* %{name}.column, i64 %i.{loop}\n"
        f"%{name}.{loop}.all = bitcast double* %{name}.{loop}.at to {kind}*\n"
        + f"%{name}.{loop} = load {kind}, {kind}* %{name}.{loop}.all, align 8\n"
        * (name != "out")
        for name in _MATRICES
    )
    return f"""
{loop}:
    %i.{loop} = phi i64 [{start}, %{before}], [%next.{loop}, %{loop}.body]
    %next.{loop} = add i64 %i.{loop}, {width}
    %fits.{loop} = icmp sle i64 %next.{loop}, %rows
    br i1 %fits.{loop}, label %{loop}.body, label %{after}
{loop}.body:
    {places}
    %d.{loop} = shufflevector <1 x double> %factor, <1 x double> undef, <{width} x i32> zeroinitializer
    %ab.{loop} = fmul {kind} %a.{loop}, %b.{loop}
    %cd.{loop} = fmul {kind} %c.{loop}, %d.{loop}
    %product.{loop} = fmul {kind} %ab.{loop}, %cd.{loop}
    %sum.{loop} = fadd {kind} %plus.{loop}, %product.{loop}
    store {kind} %sum.{loop}, {kind}* %out.{loop}.all, align 8
    br label %{loop}
    """


def _column(name: str) -> str:
    return f"""%{name}.offset = mul i64 %j, %{name}.stride
    %{name}.column = getelementptr double, double* %{name}, i64 %{name}.offset
    """


# out[i, j] = plus[i, j] + a[i, j] b[i, j] c[i, j] d[j], column by column. Each operand comes with its stride in j.
_KERNEL = f"""
define void @multiply(i64 %rows, i64 %columns, {_OPERANDS}) {{
entry:
    br label %across
across:
    %j = phi i64 [0, %entry], [%j.next, %onward]
    %more = icmp slt i64 %j, %columns
    br i1 %more, label %column, label %exit
column:
    {"".join(map(_column, (*_MATRICES, "d")))}
    %d.one = bitcast double* %d.column to <1 x double>*
    %factor = load <1 x double>, <1 x double>* %d.one, align 8
    br label %wide
{_rows("wide", 8, "column", "0", "single")}
{_rows("single", 1, "wide", "%i.wide", "onward")}
onward:
    %j.next = add i64 %j, 1
    br label %across
exit:
    ret void
}}
"""


@dataclass(frozen=True)
class Compiled:
    """The entry points. Both functions let go of the interpreter lock."""

    engine: object  # owns the code
    lead: Callable[[int, int, int], None]
    work: Callable[[int, int, int], None]
    multiply: int
    pause: int  # the system's call that offers the core to another thread


def compiled() -> Compiled | None:
    """None where no machine code can be generated."""
    return _outcome()[0]


def why_not_compiled() -> str | None:
    return _outcome()[1]


def _outcome() -> tuple[Compiled | None, str | None]:
    with IMPORTING:  # a second engine would free the code that the tapes of the first still call
        return _compile_once()


@cache
def _compile_once() -> tuple[Compiled | None, str | None]:
    try:
        return _compile(), None
    except Exception as error:  # llvmlite is missing or broken, or the system forbids executable memory
        return None, f"{type(error).__name__}: {shorten(error, 200)}"


def _compile() -> Compiled:
    from llvmlite import binding

    with suppress(RuntimeError):  # needed before llvmlite 0.45, and refused from then on
        binding.initialize()
    binding.check_jit_execution()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    features = ""
    with suppress(RuntimeError):  # not every system can tell
        features = binding.get_host_cpu_features().flatten()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(features=features, opt=1, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(_EXECUTOR + _KERNEL), machine)
    engine.finalize_object()
    entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64)
    lead, work, multiply = map(engine.get_function_address, ("lead", "work", "multiply"))
    pause = ctypes.CDLL("kernel32").SwitchToThread if sys.platform == "win32" else ctypes.CDLL(None).sched_yield
    return Compiled(engine, entry(lead), entry(work), multiply, ctypes.cast(pause, ctypes.c_void_p).value or 0)
