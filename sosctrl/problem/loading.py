"""Problem files, and the built-in ones."""

import re
import tomllib
from importlib import resources
from pathlib import Path
from typing import Any

from sosctrl import limits
from sosctrl.errors import InputError, located, shorten, suggest
from sosctrl.files import UNDECODABLE, PathLike, read_text
from sosctrl.problem.printing import Literal
from sosctrl.problem.problem import Problem, definition_of, problem_from
from sosctrl.problem.table_files import with_files_read
from sosctrl.problem.unused import refuse_mistakes

_FOLDER = resources.files("sosctrl.problem") / "examples"
_STRING_OR_COMMENT = re.compile(
    r'''("""(?:[^"\\]|\\.|"(?!""))*+"{3,5}|\'\'\'.*?\'{3,5}|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'|#[^\n]*)''', re.DOTALL
)
_HINTS = (
    (UNDECODABLE, "save the file as UTF-8"),
    ("[“”‘’„]", "use straight quotes"),
    (r"^[^=\[]*$", "start a title or a remark with #"),
    (r"^[^\"']*;", "separate the items of a list with commas, and write decimals with a point"),
    (r"=\s*-?\d+,\d", "write decimals with a point"),
    (r"^[^\"']*[−–]", "use the plain minus sign -"),
    (r"=\s*(True|False|TRUE|FALSE)", "write true and false in lower case"),
    (r"=[^\"']*(?<!\d)\.\d", "write a digit on each side of a decimal point"),
    (r"=[^\"']*[^\W\d]|=[^\"']*[/*^]", 'put a formula in quotes, as in "2*x" or "-pi"'),
)


def load(path: PathLike) -> Problem:
    """Read a problem from a TOML file."""
    with located(str(path)):
        raw = _parse(read_text(path, limits.PROBLEM_BYTES))
        raw = with_files_read(raw, Path(path).parent)
    problem = problem_from(raw, str(path))
    with located(str(path)):
        refuse_mistakes(definition_of(problem).document)
    return problem


def examples() -> list[str]:
    """The names of the built-in problems."""
    return sorted(file.name.removesuffix(".toml") for file in _FOLDER.iterdir() if file.name.endswith(".toml"))


def example(name: str) -> Problem:
    """A built-in problem; :func:`examples` lists them."""
    return problem_from(_parse(example_text(name)), name)


def example_text(name: str) -> str:
    if name not in examples():
        raise InputError(f"there is no built-in problem '{shorten(name)}'; {suggest(str(name), examples())}")
    return (_FOLDER / f"{name}.toml").read_text(encoding="utf-8")


def _parse(text: str) -> dict[str, Any]:
    text = _tidied(text)
    try:
        raw = tomllib.loads(text, parse_float=lambda number: Literal(number.replace("_", "")))
    except RecursionError:
        raise InputError(f"the file is nested over the limit of {limits.NESTING} levels") from None
    except ValueError as error:
        raise InputError(_explain(error, text)) from None
    return raw


def _tidied(text: str) -> str:
    """TOML wants quotes around a Greek key and knows no typographic minus or space; people type them anyway.

    Strings are left as they are. What would take the TOML reader long is refused: endless numbers and keys.
    """
    if re.search(rf"(?<!\w)\w{{{limits.NUMBER_DIGITS + 1}}}", text):
        raise InputError(f"a number or a name is over the limit of {limits.NUMBER_DIGITS} digits or letters")
    parts = _STRING_OR_COMMENT.split(text)
    if re.search(rf"(\.[ \t]*[\w-]+[ \t]*){{{limits.NESTING}}}", "s".join(parts[::2])):
        raise InputError(f"a key is nested over the limit of {limits.NESTING} levels")
    for i in range(0, len(parts), 2):
        bare = re.sub(r"−(?=\d|inf)", "-", parts[i]).replace("\u00a0", " ")
        parts[i] = re.sub(r"(?<![\w-])(\w*[^\W\x00-\x7f]\w{0,99})(?=[ \t]*=)", r'"\1"', bare)
    return "".join(parts)


def _explain(error: ValueError, text: str) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    line = shorten(line.strip(), 120)
    fix = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "see `sosctrl examples lqr`")
    if "overwrite" in str(error) or "twice" in str(error):
        fix = "give each key and each section once"
    return f"not valid TOML: {shorten(error, 200)}: {line!r}; {fix}"
