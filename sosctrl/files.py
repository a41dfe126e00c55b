"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import json
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

from sosctrl import limits
from sosctrl.errors import InputError, shorten

PathLike: TypeAlias = str | os.PathLike[str]

UNDECODABLE = "\ufffd"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: PathLike, limit: int) -> str:
    """The text of a file, with plain newlines.

    A legacy code page cannot be told from its bytes, so they become UNDECODABLE: harmless in a
    comment, and refused by whoever would have to interpret them.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected a file name, not {type(path).__name__}")
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > limit:
        raise InputError(f"the file is over the limit of {limit // 2**20} MiB")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    head = data[:200]
    if encoding == "utf-8-sig" and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: PathLike) -> Any:
    text = read_text(path, limits.RESULT_BYTES)
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"not valid JSON: {shorten(error, 200)}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table = dict(pairs)
    if len(table) < len(pairs):
        raise ValueError("a key is repeated")
    return table


def check_format(data: Any, name: str, version: int) -> None:
    """Refuse data that is not of the named format, or that a later release wrote."""
    if not isinstance(data, dict) or data.get("format") != name:
        raise InputError(f"this is not a {name} file (its 'format' key must be '{name}')")
    if type(data.get("version")) is not int or data["version"] != version:
        found = shorten(data.get("version"))
        raise InputError(f"format version {found} is not known; this release reads version {version}")


def write_files(contents: Mapping[Path, str]) -> None:
    """Write every file under a temporary name, and only then move them all into place."""
    staged: dict[Path, Path] = {}
    try:
        for path, text in contents.items():
            staged[path] = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
            with open(staged[path], "x", encoding="utf-8", newline="\n") as file:
                file.write(text)
                file.flush()
                os.fsync(file.fileno())
        for path, temporary in staged.items():
            os.replace(temporary, path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    finally:
        for temporary in staged.values():
            if temporary.exists():
                temporary.unlink()


def write_text(path: PathLike, text: str) -> None:
    write_files({Path(path): text})


def prepare_folder(path: PathLike) -> Path:
    """Create an output folder and try it, so that no solve is spent on a result with nowhere to go."""
    folder = Path(path)
    probe = folder / f".probe.{secrets.token_hex(4)}.tmp"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            probe.write_text("probe")
        finally:
            probe.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: the output folder cannot be written: {error.strerror}") from None
    return folder
