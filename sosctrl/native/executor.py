"""The loop that makes recorded calls, in LLVM's assembly. Each thread of a team runs it."""

ARGUMENTS = 14  # every recorded call passes this many words; C functions ignore those that they do not take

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
ASSEMBLY = f"""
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
