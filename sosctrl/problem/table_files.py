"""Tables that name a file: its rows are read once, and then kept inline."""

from pathlib import Path
from typing import Any

from sosctrl.errors import InputError, located
from sosctrl.problem.document import fixed_keys
from sosctrl.problem.printing import Literal
from sosctrl.problem.spreadsheets import read_signal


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
                    times, values = read_signal(
                        folder / given["file"], str(given.get("column", name)), "column" in given
                    )
                tables[name] = {"time": list(map(Literal, times)), "values": list(map(Literal, values))}
    return raw | {section: tables}
