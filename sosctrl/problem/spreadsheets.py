"""Reading columns of numbers from a CSV file, as people and spreadsheets save them."""

import csv
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sosctrl import limits
from sosctrl.errors import InputError, shorten
from sosctrl.files import UNDECODABLE, PathLike, read_text
from sosctrl.problem.expressions import plain

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_REMARK = re.compile(r"#(\s|$)")  # with its space, since a spreadsheet's "#N/A" must not pass for one
_TIME_UNIT = re.compile(
    r"[(\[].*[)\]]|-|(in )?([mμun]?s|(milli)?sec(ond)?s?|min(ute)?s?|h(ou)?r?s?|d(ays?)?|weeks?|y(ea)?r?s?)\.?", re.I
)
_TIME_WORD = re.compile(r"(sec(ond)?|min(ute)?|hour|hr|day|week|month|year|date)s?", re.I)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")
_SAVED_INDEX = "Unnamed: 0"  # what pandas calls its own index column once it has read that back
_LINES_IN_A_CELL = 100
Rows = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class ControlTable:
    """What a CSV file says of a control."""

    time: np.ndarray
    inputs: np.ndarray
    states: np.ndarray  # NaN where there is no number
    notes: list[str]
    modes: list[str]  # of each row, if modes were asked for and there is a column of them


def as_text(name: str) -> str:
    """A spreadsheet would run a cell that begins like a formula. An apostrophe in front keeps it text."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def read_signal(path: PathLike, name: str, insist: bool) -> tuple[list[str], list[str]]:
    """The times and the column of this name. Unless one insists, a sole other column will do, even unnamed."""
    text = read_text(path, limits.TABLE_BYTES)
    try:
        _find_header(text, ["t", name], [])
    except InputError:
        if insist:
            raise
        text, name = _with_sole_column(text, name)
    table = _table(text, [name], [], False)
    return list(map(repr, table.time.tolist())), list(map(repr, table.inputs[0].tolist()))


def read_grid(path: PathLike) -> tuple[list[float], list[float], list[list[float]]]:
    """The numbers across the top, those of the first column, and the rest by row. Two columns have none on top."""
    lines = [line for line in read_text(path, limits.TABLE_BYTES).split("\n") if line.strip()]
    lines = [line for line in lines if not _REMARK.match(line.lstrip())]
    for delimiter in ";\t,| ":
        rows = [_cells(line, delimiter) for line in lines]
        if rows and (count := len(rows[-1])) > 1 and all(map(_NUMBER.fullmatch, rows[-1])):
            break
    else:
        raise InputError("expected rows of numbers, each beginning with its point")
    first = next(
        k for k, cells in enumerate(rows) if len(cells) > 1 and all(map(_NUMBER.fullmatch, cells[count > 2 :]))
    )
    if count > 2:
        if _NUMBER.fullmatch(rows[first][0]):
            raise InputError("with several columns of values, the first row needs their points, after an empty corner")
        lines[first] = delimiter.join(["0", *(f'"{cell}"' for cell in rows[first][1:])])
    names = [f"values{k}" for k in range(1, count)]
    table = _table("\n".join([delimiter.join(["t", *names]), *lines[first:]]), names, [], False)
    points, values = table.time.tolist(), table.inputs.T.tolist()
    return (values[0], points[1:], values[1:]) if count > 2 else ([], points, values)


def _with_sole_column(text: str, name: str) -> tuple[str, str]:
    lines = [line for line in text.split("\n") if line.strip() and not _REMARK.match(line.lstrip())]
    for delimiter in ";\t,| ":
        if lines and len(cells := _cells(lines[0], delimiter)) == 2 and all(map(_NUMBER.fullmatch, cells)):
            return f"t{delimiter}values\n{text}", "values"
    for line in lines[:200]:
        for delimiter in ";\t,| ":
            cells = _cells(line.lstrip("#% "), delimiter)
            header = [column for column in _column_names(cells, ["t"]) if column]
            if len(header) == 2 and header.count("t") == 1 and not any(map(_NUMBER.fullmatch, header)):
                return text, header[1 - header.index("t")]
    fix = 'add one, or name a column with column = "..."'
    if any("T" in map(_bare, _cells(line, delimiter)) for line in lines[:200] for delimiter in ";\t,| "):
        fix = "call the column of times t or time, since T counts only as the first column, and with no other like it"
    raise InputError(f"no header line names the columns t and {name}; {fix}")


def read_table(path: PathLike, inputs: list[str], states: list[str], open_ended: bool, modes: bool) -> ControlTable:
    """With ``open_ended``, the last row may leave its inputs blank. With ``modes`` any row may, which gives NaN."""
    return _table(read_text(path, limits.TABLE_BYTES), inputs, states, open_ended, modes)


def _table(text: str, wanted: list[str], states: list[str], open_ended: bool, modes: bool = False) -> ControlTable:
    needed = ["t", *wanted]
    delimiter, header, rows = _find_header(text, needed, states + ["mode"] * modes)
    units = bool(rows) and _holds_units(rows[0][1], header.index("t"))
    notes = [f"Line {rows[0][0]} was taken to hold units. No number was converted."] if units else []
    rows = rows[units:]
    if len(rows) < 2:
        raise InputError("there must be at least two rows of numbers under the header")
    # In the order in which sosctrl writes them, since with modes a name may be a state here and an input there.
    has_modes = modes and header.count("mode") > (wanted + states).count("mode")
    places = _places(header, ["t", "mode"] if has_modes else ["t"], states, wanted)
    _check_unnamed(header, rows, delimiter)
    _check_marks(rows, [place for (role, _), place in places.items() if role != "mode"], header, delimiter)

    def column(role: str, name: str, part: Rows) -> list[float]:
        place, optional = places[role, name], modes and role != "t"
        return [
            math.nan if optional and not any(cells[place : place + 1]) else _number(cells, place, line, name)
            for line, cells in part
        ]

    inputs = [column("input", name, rows[:-1] if open_ended else rows) for name in wanted]
    values = np.full((len(states), len(rows)), np.nan)
    for row, name in zip(values, states):
        if ("state", name) in places:  # only the first row is needed, so the others may hold anything
            row[1:] = [_number_or_nan(cells, places["state", name]) for _, cells in rows[1:]]
            row[0] = column("state", name, rows[:1])[0]
    if unknown := [name for place, name in enumerate(header) if name and place not in places.values()]:
        notes.append(f"These columns are no part of the problem and were not used: {shorten(', '.join(unknown), 200)}.")
    labels = []
    if ("mode", "mode") in places:
        labels = ["".join(cells[places["mode", "mode"] :][:1]).removeprefix("'") for _, cells in rows]
    return ControlTable(
        np.array(column("t", "t", rows)),
        np.array(inputs).reshape(len(inputs), len(rows) - open_ended),
        values,
        notes,
        labels,
    )


def _places(header: list[str], leading: list[str], states: list[str], inputs: list[str]) -> dict[tuple[str, str], int]:
    """The column of each name in each role. Where a name has fewer columns than roles, the last one serves for more."""
    roles = [*((name, name) for name in leading), *(("state", x) for x in states), *(("input", u) for u in inputs)]
    places: dict[tuple[str, str], int] = {}
    for name in dict.fromkeys(name for _, name in roles):
        columns = [place for place, column in enumerate(header) if column == name]
        uses = [role for role in roles if role[1] == name]
        if len(columns) > len(uses):
            raise InputError(f"there are two columns named {name}; keep one")
        places |= {role: columns[min(k, len(columns) - 1)] for k, role in enumerate(uses) if columns}
    return places


def _check_unnamed(header: list[str], rows: Rows, delimiter: str) -> None:
    """A decimal comma between commas shifts the cells. Only a first column that numbers the rows needs no name."""
    is_numbered = all(cells[0].isdecimal() for _, cells in rows)
    unnamed = [place for place, name in enumerate(header) if not name and (place or not is_numbered)]
    for line, cells in rows:
        shifted = delimiter == "," and any(cells[place] for place in unnamed if place < len(cells))
        if shifted or any(cells[len(header) :]):
            hint = "; with decimal commas, separate the columns by semicolons" if delimiter == "," else ""
            raise InputError(f"line {line}: there is a value under no column name{hint}")


def _check_marks(rows: Rows, places: list[int], header: list[str], delimiter: str) -> None:
    """Refuse numbers in which a point or a comma may as well separate thousands as mark the decimals."""
    marked = [
        (line, header[place], cells[place])
        for line, cells in rows
        for place in places
        if place < len(cells) and set(cells[place]) & set(".,")
    ]
    marks = {mark for _, _, cell in marked for mark in ".," if mark in cell}
    if len(marks) > 1:
        raise InputError("both decimal points and commas appear in the numbers; use one, and no thousands separator")
    is_usual = marks == {"."} and delimiter in ",| "  # no spreadsheet that groups by points saves such a file
    if marked and not is_usual and all(_GROUPED.fullmatch(cell) for _, _, cell in marked):
        (line, name, cell), (mark,) = marked[0], marks
        raise InputError(
            f"line {line}, column {name}: '{cell}' has two readings, since the {'point' if mark == '.' else 'comma'} "
            f"may separate thousands or mark decimals; "
            f"write {cell.replace(mark, '')} for the first, or {cell}0 for the second"
        )


def _find_header(text: str, needed: list[str], states: list[str]) -> tuple[str, list[str], Rows]:
    """The first line that names every needed column, under any delimiter. Titles above it are passed over."""
    lines = text.split("\n")
    for number, line in enumerate(lines[:200], 1):
        for delimiter in ",;\t| ":
            header = _column_names(_cells(line.lstrip("#% "), delimiter), needed + states)
            if set(needed) <= set(header):
                return delimiter, header, list(_rows(lines, number, delimiter))
    hint = "; save the file as UTF-8" if UNDECODABLE in text[:10_000] else ""
    raise InputError(f"no header line names the columns {', '.join(needed)}; add one above the numbers{hint}")


def _rows(lines: list[str], above: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The rows below a line, without remarks and empty ones. A quoted cell may run over several lines."""
    opens = re.compile(rf'(?:^|{re.escape(delimiter)}) *"(?:[^"]|"")*+$')
    closed = re.compile(rf'(^|{re.escape(delimiter)}) *"(?:[^"]|"")*+"')
    below = enumerate(lines[above:], above + 1)
    for number, line in below:
        if _REMARK.match(line.lstrip()):
            continue
        for _ in range(_LINES_IN_A_CELL):
            if '"' not in line or not opens.search(closed.sub(r"\1", line)):
                break
            line += " " + next(below, (0, ""))[1]
        else:
            raise InputError(f"line {number}: a quote is never closed")
        if any(cells := _cells(line, delimiter)) and not _REMARK.match(cells[0]):
            yield number, cells


def _holds_units(cells: list[str], time_column: int) -> bool:
    """A row of broken numbers must not pass for units, so its cell under t has to be a unit of time."""
    unit = cells[time_column] if time_column < len(cells) else ""
    return bool(_TIME_UNIT.fullmatch(unit)) and not any(_NUMBER.fullmatch(cell) and cell != "1" for cell in cells)


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        cells = next(
            csv.reader([line.strip() if delimiter == " " else line], delimiter=delimiter, skipinitialspace=True),
            [],
        )
    except csv.Error as error:
        raise InputError(f"not a readable table: {error}") from None
    return [plain(cell) for cell in cells]


def _column_names(cells: list[str], names: list[str]) -> list[str]:
    """T may be a temperature. It is the time only where it comes first, and no other column has a better claim."""
    cells = ["" if place == 0 and cell == _SAVED_INDEX else cell for place, cell in enumerate(cells)]
    header = [_column_name(cell, names) for cell in cells]
    capitals = [place for place, cell in enumerate(cells) if header[place] == "t" and _bare(cell) == "T"]
    has_rival = header.count("t") > len(capitals) or any(_TIME_WORD.fullmatch(_bare(cell)) for cell in cells)
    for place in capitals:
        if has_rival or any(header[:place]):
            header[place] = "T"
    return header


def _bare(cell: str) -> str:
    """Without a unit in brackets."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", cell)


def _column_name(cell: str, names: list[str]) -> str:
    """An exact name, or else one that differs only by letter case or by a unit in brackets."""
    cell = next((name for name in names if as_text(name) == cell), cell)
    bare = cell if cell in names else _bare(cell)
    alike = [name for name in names if name.casefold() == bare.casefold()]
    if bare in names or len(alike) == 1:
        return bare if bare in names else alike[0]
    return "t" if bare.casefold() == "time" else cell


def _number(cells: list[str], index: int, line: int, name: str) -> float:
    cell = cells[index] if index < len(cells) else ""
    if len(cell) > limits.NUMBER_DIGITS or not _NUMBER.fullmatch(cell) or math.isinf(float(cell.replace(",", "."))):
        raise InputError(f"line {line}, column {name}: expected a finite number, not '{shorten(cell, 30)}'")
    return float(cell.replace(",", "."))


def _number_or_nan(cells: list[str], index: int) -> float:
    cell = cells[index] if index < len(cells) else ""
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
