"""The README, the manual and the notebooks say what the code does."""

import re
import shlex
import subprocess
import sys
import textwrap

import nbformat
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient
from problems import ROOT

import sosctrl


def blocks(page, language):
    pattern = rf"^\.\. code-block:: {language}\n\n((?:   .*\n|\n)+)"
    return [textwrap.dedent(block).strip() for block in re.findall(pattern, (ROOT / page).read_text("utf-8"), re.M)]


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sosctrl.attempts.region.SAMPLE", 1)  # judging the laws takes most of an example's time
    yield
    pyplot.close("all")


def test_the_readme_example_prints_what_it_shows(capsys, tmp_path):
    exec(blocks("README.rst", "python")[0], {})
    assert capsys.readouterr().out.strip() == blocks("README.rst", "text")[0]
    assert (tmp_path / "value.png").stat().st_size > 10_000


def test_the_readme_goes_from_a_file_to_a_running_controller(cli, tmp_path):
    (tmp_path / "cart.toml").write_text(blocks("README.rst", "toml")[0])
    for command in blocks("README.rst", "sh")[1].splitlines():
        assert cli(*shlex.split(command)[1:])[0] == 0
    names = {"sosctrl": sosctrl}
    exec(blocks("README.rst", "python")[1], names)
    assert names["solution"].gap <= 1e-3 and names["solution"].controller_miss < 0.05


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [
        "tutorial",
        "purposes",
        "explorer",
        "models",
        "modes",
        "results",
        "guarantee",
    ],
)
def test_the_manuals_examples_run(page):
    names = {}
    exec("\n".join(blocks(f"docs/{page}.rst", "python")), names)
    assert isinstance(names["problem"], sosctrl.Problem)


def test_the_manual_builds_without_warnings(tmp_path):
    run = subprocess.run([sys.executable, "-m", "sphinx", "-W", "-q", ROOT / "docs", tmp_path], capture_output=True)
    assert run.returncode == 0, run.stderr.decode()
    api = (tmp_path / "api.html").read_text("utf-8")
    assert [name for name in sosctrl.__all__ if f'id="sosctrl.{name}"' not in api] == []


@pytest.mark.long
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_pictures_and_runs(path, monkeypatch):
    def pictures(notebook):
        return sum("image/png" in out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", []))

    monkeypatch.setenv("SOSCTRL_QUICK", "1")
    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    assert (
        0
        < stored
        == pictures(NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute())
    )
