"""Tables that name a file: its rows are read once, and then kept inline."""

import re
from pathlib import Path
from typing import Any

from sosctrl.errors import InputError, located
from sosctrl.problem.document import fixed_keys
from sosctrl.problem.printing import Literal, to_text
from sosctrl.problem.spreadsheets import read_grid, read_signal


def with_files_read(raw: Any, folder: Path) -> Any:
    """A file's name is taken from the folder. Only a problem that a user loads may name a file: no result does."""
    section = next((key for key in raw if key.strip().lower() == "tables"), None)
    if section is None or not isinstance(raw[section], dict):
        return raw
    tables = dict(raw[section])
    for name, table in tables.items():
        if isinstance(table, dict) and any(
            str(key).strip().lower() == "file" and given for key, given in table.items()
        ):
            with located(f"[tables.{name}]"):
                given = fixed_keys(table, ("file", "column", "time", "values"))
                if given.keys() - {"file", "column"} or not isinstance(given["file"], str | Path):
                    raise InputError("give either the name of a file, or time and values")
                with located(str(given["file"])):
                    tables[name] = _read(folder / given["file"], name, given, _is_called(name, raw))
    return raw | {section: tables}


def _is_called(name: str, raw: Any) -> bool:
    """Whether some formula gives the table an argument other than the time."""
    if isinstance(raw, dict | list | tuple):
        return any(_is_called(name, item) for item in (raw.values() if isinstance(raw, dict) else raw))
    return bool(re.search(rf"(?<!\w){re.escape(str(name))}`?\s*\((?!\s*t\s*\))", str(raw)))


def _read(path: Path, name: str, given: dict[str, Any], is_called: bool) -> dict[str, Any]:
    if not is_called:
        times, values = read_signal(path, str(given.get("column", name)), "column" in given)
        return {"time": list(map(Literal, times)), "values": list(map(Literal, values))}
    if "column" in given:
        raise InputError("column: a table of a state is a whole file, with its points in the first column")
    across, points, rows = read_grid(path)
    if len(rows[0]) == 1:
        return {"points": to_text(points), "values": to_text([row[0] for row in rows])}
    return {"points": to_text([points, across]), "values": to_text(rows)}
