import errno
import json
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from problems import ROOT, regulator

import sosctrl


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(("name", "pieces"), [("min_time", 2), ("isoperimetric", 1), ("discounted", 1)])
def test_a_solution_loads_whole(solved, tmp_path, name, pieces):
    solution = solved(name, 4, pieces=pieces)
    solution.save(tmp_path / "s.json")
    t, x = np.linspace(0, 1, 5), np.full((len(solution.problem.states), 5), 0.4)
    for loaded in (sosctrl.load_solution(tmp_path / "s.json"), pickle.loads(pickle.dumps(solution))):
        assert loaded.to_dict() == solution.to_dict() and loaded.problem == solution.problem
        for function in ("v", "w", "q", "controller", "value_controller", "slack"):
            assert getattr(loaded, function)(t, x) == pytest.approx(getattr(solution, function)(t, x), abs=1e-10)
        assert loaded.p[0](t, x) == pytest.approx(solution.p[0](t, x))
        assert loaded.moments["sigma_plus"][0].mass == solution.moments["sigma_plus"][0].mass
        assert loaded.simulate().cost == pytest.approx(solution.simulate().cost)


def test_files_of_format_version_1_still_open():
    folder = ROOT / "tests" / "formats" / "1"
    solution = sosctrl.load_solution(folder / "solution.json")
    assert solution.problem == sosctrl.load(folder / "problem.toml")
    assert sosctrl.verify(folder / "certificate.json").lower_bound == solution.lower_bound
    assert solution.simulate().cost == pytest.approx(solution.controller_cost)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.update(version=2), "version 2"),
        (lambda data: data["certificate"].update(bound=9.0), "not valid"),
        (lambda data: data["problem"]["cost"].update(running="u^2"), "another problem"),
    ],
)
def test_a_changed_solution_is_refused(solved, tmp_path, change, message):
    solved("region", 4, polish=False).save(path := tmp_path / "s.json")
    change(data := json.loads(path.read_text()))
    path.write_text(json.dumps(data))
    with pytest.raises(sosctrl.InputError, match=message):
        sosctrl.load_solution(path)


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_earlier_result(solved, tmp_path, monkeypatch, failure):
    monkeypatch.setattr("sosctrl.output.folder.report_html", lambda solution: solution.problem.name)
    solved("region", 4, polish=False).write(tmp_path)
    before, calls = contents(tmp_path), iter(range(99))

    def fail_on_the_third(_):
        if next(calls) == 2:
            raise failure

    monkeypatch.setattr(os, "fsync", fail_on_the_third)
    with pytest.raises((sosctrl.InputError, KeyboardInterrupt)):
        solved("discounted", 4).write(tmp_path)
    assert contents(tmp_path) == before


def test_a_kill_while_writing_leaves_the_earlier_file(tmp_path):
    (tmp_path / "p.toml").write_text("earlier")
    code = "import os, sosctrl; os.fsync = lambda _: os._exit(9); sosctrl.example('lqr').save('p.toml')"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 9
    assert (tmp_path / "p.toml").read_text() == "earlier"


def test_an_earlier_certificate_is_set_aside_not_left_or_lost(tmp_path, monkeypatch):
    monkeypatch.setattr("sosctrl.output.folder.report_html", lambda solution: "report")
    sosctrl.solve(regulator(), 2, polish=False).write(tmp_path)
    sosctrl.solve(regulator(), 2, polish=False, certify=False).write(tmp_path)
    assert not (tmp_path / "certificate.json").exists()
    assert sosctrl.verify(tmp_path / "previous-certificate.json")


def test_an_unwritable_folder_is_reported_before_the_solve(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sosctrl, "solve", lambda *_, **__: pytest.fail("solved first"), raising=False)
    (tmp_path / "file").write_text("")
    status, _, err = cli("solve", "lqr", "--out", tmp_path / "file" / "out")
    assert status == 2 and "cannot be written" in err
