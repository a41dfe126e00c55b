"""The rules of docs/architecture.rst that import-linter does not hold."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from problems import ROOT

import sosctrl

SOURCES = sorted((ROOT / "sosctrl").rglob("*.py"))
_STANDARD = {"_asdict", "_replace", "_exit"}  # public in the standard library


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def foreign_names(source):
    """The underscored names that a module imports, or reads of an object other than its own, without defining them."""
    nodes = list(ast.walk(ast.parse(source)))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    defined |= {
        node.attr for node in attributes if isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == "self"
    }
    used = {node.attr for node in attributes if ast.unparse(node.value) not in ("self", "cls", "super()")}
    used |= {alias.name for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
    return set(filter(is_private, used - defined - _STANDARD))


def test_no_module_reads_the_underscored_names_of_another():
    assert foreign_names("from a import _b\nc._d\nself._e") == {"_b", "_d"}
    assert {path.name: names for path in SOURCES if (names := foreign_names(path.read_text("utf-8")))} == {}


def test_every_module_says_what_it_is():
    assert [path.name for path in SOURCES if not ast.get_docstring(ast.parse(path.read_text("utf-8")))] == []


@pytest.mark.parametrize("name", sosctrl.__all__)
def test_a_public_signature_has_real_types(name):
    thing = getattr(sosctrl, name)
    members = [own for key, own in inspect.getmembers(thing, inspect.isroutine) if not key.startswith("_")]
    for function in filter(inspect.isfunction, [thing, *members, *[sosctrl.Problem.__init__] * (name == "Problem")]):
        named = [own for own in inspect.signature(function).parameters.values() if own.kind != own.VAR_KEYWORD]
        assert [own.name for own in named if str(own.annotation) == "typing.Any"] == [], function


def test_verify_loads_no_solver_and_no_search_and_the_manual_counts_its_lines():
    code = (
        "import sys, sosctrl; assert sosctrl.verify(sys.argv[1]); "
        "print(*(m.__file__ if n.startswith('sosctrl') else n for n, m in sys.modules.items()), sep='\\n')"
    )
    sample = ROOT / "tests" / "formats" / "2" / "certificate-modes.json"
    loaded = subprocess.run([sys.executable, "-c", code, sample], capture_output=True, text=True, check=True).stdout
    files = [Path(line) for line in loaded.splitlines() if line.endswith(".py")]
    assert {path.parent.name for path in files} == {"sosctrl", "problem", "model", "certificate"}
    assert not {"scipy", "casadi", "cvxpy", "clarabel"} & set(loaded.splitlines())
    stated = re.search(r"about ([\d,]+) lines", (ROOT / "docs" / "certificates.rst").read_text("utf-8"))
    lines = sum(len(path.read_text("utf-8").splitlines()) for path in files)
    assert int(stated[1].replace(",", "")) == pytest.approx(lines, rel=0.05)
