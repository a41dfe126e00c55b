"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import errno
import json
import os
import secrets
import shutil
import stat
from collections.abc import Mapping
from contextlib import suppress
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


class Locked(InputError):
    """A file that exists may not be replaced, as on Windows while another program has it open."""

    path: Path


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


def check_format(data: Any, name: str, newest: int) -> int:
    """The version of data in the named format. Anything else is refused, and so is what a later release wrote."""
    if not isinstance(data, dict) or data.get("format") != name:
        raise InputError(f"this is not a {name} file (its 'format' key must be '{name}')")
    if type(data.get("version")) is not int or not 1 <= data["version"] <= newest:
        found = shorten(data.get("version"))
        raise InputError(f"format version {found} is not known; this release reads up to version {newest}")
    return data["version"]


def write_files(contents: Mapping[Path, str]) -> None:
    """Write every file under a temporary name, and only then put them all in place; or else leave all as they were.

    A file keeps its permissions and its links. A pipe or a device is written to, and not replaced.
    """
    path, staged, earlier, placed = Path(), dict[Path, Path](), dict[Path, Path](), list[Path]()
    try:
        streams = {path: text for path, text in contents.items() if _is_stream(path)}
        for path in (path for path in contents if path not in streams):
            real = Path(os.path.realpath(path))
            staged[real] = _beside(real)
            _stage(staged[real], contents[path], real)
        for path in staged:
            if path.is_file() and (len(staged) > 1 or path.stat().st_nlink > 1):
                earlier[path] = _beside(path)
                _copy(path, earlier[path])
        for path, temporary in staged.items():
            _place(temporary, path, placed)
        for path, text in streams.items():
            path.write_text(text, encoding="utf-8", newline="\n")
        placed.clear()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be written: {getattr(error, 'strerror', None) or error}") from None
    finally:
        for written in placed if len(staged) > 1 or earlier else ():
            _take_back(written, earlier.pop(written, None))
        for temporary in (*staged.values(), *earlier.values()):
            with suppress(OSError, ValueError):
                temporary.unlink()


def _copy(path: Path, spare: Path) -> None:
    try:
        shutil.copy2(path, spare)
    except OSError as error:
        raise _refusal(path, error) from None


def _place(temporary: Path, path: Path, placed: list[Path]) -> None:
    """``placed`` lists the files that may have changed."""
    placed.append(path)
    try:
        _put(temporary, path)
    except OSError as error:
        if _is_locked(error):  # so it is as it was
            placed.pop()
        raise _refusal(path, error) from None


def _is_locked(error: OSError) -> bool:
    return isinstance(error, PermissionError) or error.errno in (errno.EBUSY, errno.ETXTBSY)


def _refusal(path: Path, error: OSError) -> InputError:
    message = f"{path}: cannot be written: {error.strerror or error}"
    if not _is_locked(error):
        return InputError(message)
    locked = Locked(f"{message}; is it open in another program?")
    locked.path = path
    return locked


def _is_stream(path: Path) -> bool:
    return path.exists() and not (path.is_file() or path.is_dir())


def _beside(path: Path) -> Path:
    return path.with_name(
        f".sosctrl-{secrets.token_hex(6)}.tmp"
    )  # short, since the real name may be as long as allowed


def _stage(temporary: Path, text: str, path: Path) -> None:
    known = path.stat() if path.is_file() else None
    mode = stat.S_IMODE(known.st_mode) if known else 0o666  # a private file is never readable, even for a moment
    with open(
        temporary, "x", encoding="utf-8", newline="\n", opener=lambda name, flags: os.open(name, flags, mode)
    ) as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    if known:
        with suppress(OSError, AttributeError):
            os.chown(temporary, known.st_uid, known.st_gid)
        with suppress(OSError):
            os.chmod(temporary, mode)


def _put(source: Path, path: Path) -> None:
    if path.is_file() and path.stat().st_nlink > 1:  # a rename would part it from its other names
        shutil.copyfile(source, path)
    else:
        os.replace(source, path)


def _take_back(path: Path, earlier: Path | None) -> None:
    """If even this fails, the copy of the earlier file stays beside it."""
    with suppress(OSError):
        if earlier is None:
            path.unlink()
        else:
            shutil.copyfile(earlier, path)
            earlier.unlink()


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
