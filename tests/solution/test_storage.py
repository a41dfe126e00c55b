import errno
import json
import os
import pickle
import stat
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
from networks import sawtooth
from problems import ROOT, regulator

import sosctrl
from sosctrl.certificate.format import decode, encode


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


def test_files_of_format_version_2_still_open():
    folder = ROOT / "tests" / "formats" / "2"
    for solution in (
        sosctrl.load_solution(folder / "solution.json"),
        pickle.loads((folder / "solution.pickle").read_bytes()),
    ):
        assert solution.lower_bound == pytest.approx(np.tanh(1), rel=1e-2) and solution.best_law in solution.laws
        assert solution.v(0, 1.05) == pytest.approx(np.tanh(1) * 1.05**2, rel=2e-2) and solution.value_margin < 1e-3
        assert solution.simulate().cost == pytest.approx(solution.controller_cost)


def test_files_with_modes_of_format_version_2_still_open():
    folder = ROOT / "tests" / "formats" / "2"
    solution = sosctrl.load_solution(folder / "solution-modes.json")
    assert (
        solution.problem
        == sosctrl.load(folder / "problem.toml")
        == pickle.loads((folder / "problem.pickle").read_bytes())
    )
    assert solution.lower_bound <= 1.85 <= solution.upper_bound and solution.simulate().modes[1].mode == "fast"


def test_files_of_format_version_3_still_open():
    folder = ROOT / "tests" / "formats" / "3"
    solution = sosctrl.load_solution(folder / "solution.json")
    assert solution.problem == sosctrl.load(folder / "problem.toml")
    assert 1 / 3 <= sosctrl.verify(folder / "certificate.json").upper_bound == solution.upper_bound < 0.3334
    for found in (
        sosctrl.load_guarantee(folder / "guarantee.json"),
        pickle.loads((folder / "guarantee.pickle").read_bytes()),
    ):
        assert found.status == "proved" and 1 <= found.cost(0, [1]) < 1.02 and found.law(0, [1]) == -1


@pytest.mark.parametrize("version", ["1", "2"])
def test_a_search_of_each_format_version_is_taken_up(tmp_path, version):
    (tmp_path / "search.json").write_text((ROOT / "tests" / "formats" / version / "search.json").read_text())
    solution = sosctrl.refine(regulator(), 0.01, region=0, folder=tmp_path, progress=pytest.fail)
    assert solution.gap <= 0.01 and not solution.notes


def test_a_stored_search_with_tails_and_a_potential_is_taken_up(tmp_path):
    text = (ROOT / "tests" / "formats" / "2" / "search-tails.json").read_text()
    (tmp_path / "search.json").write_text(text)
    (tmp_path / "solution.json").write_text(json.dumps(json.loads(text)["solution"]))
    stored = sosctrl.load_solution(tmp_path / "solution.json")
    solution = sosctrl.refine(stored.problem, 0.3, region=0, folder=tmp_path, progress=pytest.fail)
    optimum = 2 * (1 - np.exp(-0.5)) ** 2
    assert 0.7 * optimum <= sosctrl.verify(solution.certificate).lower_bound == stored.lower_bound <= optimum


def test_a_solution_pickled_by_release_0_3_still_opens():
    solution = pickle.loads((ROOT / "tests" / "formats" / "3" / "solution.pickle").read_bytes())
    optimum = -(1 - np.exp(-2)) / 8  # of x' = u - x, with the cost u^2 and the reward x at t = 1
    assert optimum - 1e-5 <= sosctrl.verify(solution.certificate).lower_bound == solution.lower_bound <= optimum
    assert solution.controller(1, solution.trajectory.states[:, -1]) == pytest.approx([0.5], abs=0.02)


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("tests/formats/*/certificate*.json")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_every_stored_certificate_verifies_and_a_stronger_claim_does_not(path, tmp_path):
    data = json.loads(path.read_text())
    verdict, gains = sosctrl.verify(path), data["claim"] == "upper_bound"
    assert verdict and verdict.claim == data["claim"]
    assert (verdict.upper_bound if gains else verdict.lower_bound) == data["bound"]
    assert sosctrl.verify(json.loads(json.dumps(encode(decode(data)))))
    if data["bound"] is not None:
        assert "is proved" in sosctrl.verify(data | {"bound": data["bound"] + (-1e-4 if gains else 1e-4)}).reason


def test_a_version_1_certificate_that_does_not_fit_gets_a_verdict():
    data = json.loads((ROOT / "tests/formats/1/certificate-ratio.json").read_text())
    data["problem"]["cost"]["running"] = "1/(x - 1)"
    assert "denominator" in sosctrl.verify(data).reason


def test_pickles_of_format_version_1_still_open():
    problem, certificate, solution = (
        pickle.loads((ROOT / "tests" / "formats" / "1" / f"{name}.pickle").read_bytes())
        for name in ("problem", "certificate", "solution")
    )
    assert problem == solution.problem
    assert len(certificate.cells) == len(certificate.v) == solution.pieces and "running 0" in certificate.proofs
    assert sosctrl.verify(certificate).lower_bound == solution.lower_bound == pytest.approx(np.sin(0.2), rel=1e-4)
    assert sosctrl.solve(problem, 4).lower_bound == pytest.approx(np.sin(0.2), rel=1e-4)


@pytest.mark.parametrize("kind", ["", "-modes"])
def test_certificates_pickled_by_release_0_2_open_and_are_now_pickled_as_their_json(kind):
    folder = ROOT / "tests" / "formats" / "2"
    certificate = pickle.loads((folder / f"certificate{kind}.pickle").read_bytes())
    again, bound = pickle.dumps(certificate), sosctrl.load_solution(folder / f"solution{kind}.json").lower_bound
    assert sosctrl.verify(certificate).lower_bound == sosctrl.verify(pickle.loads(again)).lower_bound == bound
    assert b"sosctrl.model" not in again and b"certificate.parts" not in again


def test_a_trajectory_pickled_by_release_0_2_still_opens():
    trajectory = pickle.loads((ROOT / "tests" / "formats" / "2" / "trajectory.pickle").read_bytes())
    assert trajectory.cost == pytest.approx(1.85, rel=1e-3) and trajectory.modes[1].mode == "fast"


def test_an_edited_trajectory_loses_its_upper_bound(solved, tmp_path):
    solved("min_time", 4).save(path := tmp_path / "s.json")
    data = json.loads(path.read_text())
    data["trajectory"]["cost"] = data["figures"]["upper_bound"] = 2.7
    path.write_text(json.dumps(data))
    loaded = sosctrl.load_solution(path)
    assert loaded.upper_bound is None and "does not cost what it said" in loaded.notes[0]


def test_saving_keeps_permissions_and_links(tmp_path):
    real, link, twin, long = (tmp_path / name for name in ("real.toml", "link.toml", "twin.toml", "n" * 250))
    real.write_text("earlier")
    real.chmod(0o600)
    link.symlink_to(real)
    regulator().save(link)
    assert link.is_symlink() and stat.S_IMODE(real.stat().st_mode) == 0o600 and sosctrl.load(real) == regulator()
    twin.hardlink_to(real)
    regulator(horizon=2).save(real)
    assert sosctrl.load(twin).horizon == 2
    regulator().save(long)
    assert sorted(tmp_path.iterdir()) == sorted([real, link, twin, long])
    with pytest.raises(sosctrl.InputError, match="cannot be written"):
        regulator().save(tmp_path / ("n" * 300))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    regulator().save(pipe)
    assert b"[dynamics]" in os.read(reader, 10_000) and pipe.is_fifo()
    os.close(reader)


@pytest.mark.parametrize("fresh", [False, True])
def test_a_failed_rename_leaves_no_mixture_of_two_results(solved, tmp_path, monkeypatch, fresh):
    monkeypatch.setattr("sosctrl.output.folder.report_html", lambda solution, seconds: solution.problem.name)
    if not fresh:
        solved("region", 4, polish=False).write(tmp_path)
    before, rename = contents(tmp_path), os.replace

    def fail_on_the_result(source, target):
        if str(target).endswith("result.json"):
            raise OSError(errno.EIO, "Input/output error")
        rename(source, target)

    monkeypatch.setattr(os, "replace", fail_on_the_result)
    with pytest.raises(sosctrl.InputError, match="result.json"):
        solved("discounted", 4).write(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.update(version=99), "version 99"),
        (lambda data: data["certificate"].update(bound=9.0), "not valid"),
        (lambda data: data["figures"].update(status="infeasible"), "exactly where the certificate proves"),
        (lambda data: data["figures"].update(status="proved"), "status must be"),
        (lambda data: data["figures"].update(upper_bound=0.1), "not the cost of an admissible"),
        (lambda data: data["figures"].update(gap_floor=1e9), "out of range"),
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
    monkeypatch.setattr("sosctrl.output.folder.report_html", lambda solution, seconds: solution.problem.name)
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
    monkeypatch.setattr("sosctrl.output.folder.report_html", lambda solution, seconds: "report")
    sosctrl.solve(regulator(), 2, polish=False).write(tmp_path)
    sosctrl.solve(regulator(), 2, polish=False, certify=False).write(tmp_path)
    assert not (tmp_path / "certificate.json").exists()
    assert sosctrl.verify(tmp_path / "previous-certificate.json")


def test_an_unwritable_folder_is_reported_before_the_solve(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(sosctrl, "solve", lambda *_, **__: pytest.fail("solved first"), raising=False)
    (tmp_path / "file").write_text("")
    status, _, err = cli("solve", "lqr", "--out", tmp_path / "file" / "out")
    assert status == 2 and "cannot be written" in err


def test_a_search_with_modes_of_format_version_1_is_taken_up(tmp_path):
    (tmp_path / "search.json").write_text((ROOT / "tests" / "formats" / "1" / "search-modes.json").read_text())
    solution = sosctrl.refine(sawtooth(2), 0.01, region=0, folder=tmp_path, progress=pytest.fail)
    assert solution.lower_bound == pytest.approx(1 / 6, rel=1e-5) and not solution.notes


@pytest.mark.parametrize(
    "path",
    [
        *("solution.controllers.Controller", "solution.moments.Moments", "solution.piecewise.Function"),
        *("findings.moments.Moments", "findings.piecewise.Function", "findings.predictive.PredictiveController"),
        *("findings.quality.LawQuality", "findings.region.Region", "solution.controller.Controller"),
    ],
)
def test_each_class_that_a_released_manual_names_is_still_there(path):
    module, name = f"sosctrl.{path}".rsplit(".", 1)
    assert getattr(import_module(module), name).__name__ == name
