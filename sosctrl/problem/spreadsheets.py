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
_LINES_IN_A_CELL = 100
Rows = list[tuple[int, list[str]]]


@dataclass(frozen=True)
class ControlTable:
    """What a CSV file says of a control."""

    time: np.ndarray
    inputs: np.ndarray
    initial: np.ndarray  # NaN for a state without a column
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


def _with_sole_column(text: str, name: str) -> tuple[str, str]:
    lines = [line for line in text.split("\n") if line.strip() and not _REMARK.match(line.lstrip())]
    for delimiter in ";\t,| ":
        if lines and len(cells := _cells(lines[0], delimiter)) == 2 and all(map(_NUMBER.fullmatch, cells)):
            return f"t{delimiter}values\n{text}", "values"
    for line in lines[:200]:
        for delimiter in ";\t,| ":
            header = [_column_name(cell, ["t"]) for cell in _cells(line.lstrip("#% "), delimiter) if cell]
            if len(header) == 2 and header.count("t") == 1 and not any(map(_NUMBER.fullmatch, header)):
                return text, header[1 - header.index("t")]
    raise InputError(f'no header line names the columns t and {name}; add one, or name a column with column = "..."')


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
    for name in needed + states:
        if header.count(name) > 1:
            raise InputError(f"there are two columns named {name}; keep one")
    for line, cells in rows:
        if any(cells[len(header) :]) or any(cell for cell, name in zip(cells, header) if not name and delimiter == ","):
            hint = "; with decimal commas, separate the columns by semicolons" * (delimiter == ",")
            raise InputError(f"line {line}: there is a value under no column name{hint}")
    used = [header.index(name) for name in needed]
    numbers = [cell for _, cells in rows for cell in (cells[i] for i in used if i < len(cells))]
    if any("," in cell for cell in numbers) and any("." in cell for cell in numbers):
        raise InputError("both decimal points and commas appear in the numbers; use one, and no thousands separator")

    def column(name: str, part: Rows) -> list[float]:
        place, optional = header.index(name), modes and name != "t"
        return [
            math.nan if optional and not any(cells[place : place + 1]) else _number(cells, place, line, name)
            for line, cells in part
        ]

    inputs = [column(name, rows[:-1] if open_ended else rows) for name in needed[1:]]
    initial = [column(name, rows[:1])[0] if name in header else math.nan for name in states]
    unknown = [name for name in header if name and name not in needed + states + ["mode"] * modes]
    notes += [
        f"These columns are no part of the problem and were not used: {shorten(', '.join(unknown), 200)}."
    ] * bool(unknown)
    shaped = np.array(inputs).reshape(len(inputs), len(rows) - open_ended)
    named = modes and "mode" in header and "mode" not in needed + states
    labels = ["".join(cells[header.index("mode") :][:1]).removeprefix("'") for _, cells in rows] if named else []
    return ControlTable(np.array(column("t", rows)), shaped, np.array(initial), notes, labels)


def _find_header(text: str, needed: list[str], states: list[str]) -> tuple[str, list[str], Rows]:
    """The first line that names every needed column, under any delimiter. Titles above it are passed over."""
    lines = text.split("\n")
    for number, line in enumerate(lines[:200], 1):
        for delimiter in ",;\t| ":
            header = [_column_name(cell, needed + states) for cell in _cells(line.lstrip("#% "), delimiter)]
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


def _column_name(cell: str, names: list[str]) -> str:
    """An exact name, or else one that differs only by letter case or by a unit in brackets."""
    cell = next((name for name in names if as_text(name) == cell), cell)
    bare = cell if cell in names else re.sub(r"\s*[(\[].*[)\]]$", "", cell)
    alike = [name for name in names if name.casefold() == bare.casefold()]
    if bare in names or len(alike) == 1:
        return bare if bare in names else alike[0]
    return "t" if bare.casefold() == "time" else cell


def _number(cells: list[str], index: int, line: int, name: str) -> float:
    cell = cells[index] if index < len(cells) else ""
    if len(cell) > limits.NUMBER_DIGITS or not _NUMBER.fullmatch(cell) or math.isinf(float(cell.replace(",", "."))):
        raise InputError(f"line {line}, column {name}: expected a finite number, not '{shorten(cell, 30)}'")
    return float(cell.replace(",", "."))
