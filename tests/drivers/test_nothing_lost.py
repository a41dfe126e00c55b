"""Once a bracket is found, no failure loses it; and a bracket that contradicts itself is never a success."""

import errno
import json
import os
import signal
from dataclasses import replace

import numpy as np
import pytest
from problems import REGULATOR_FILE, REGULATOR_OPTIMUM, assert_brackets, regulator

import sosctrl
from sosctrl import budget, clock, machine
from sosctrl.bounds import domain
from sosctrl.output.folder import write_folder
from sosctrl.search.scheduler import Search
from sosctrl.solution.solution import findings_of
from sosctrl.sos.polynomial import Polynomial


@pytest.fixture(autouse=True)
def as_users_run_it(monkeypatch):
    monkeypatch.delenv("SOSCTRL_TRACEBACK")
    monkeypatch.setattr("sosctrl.attempts.region.LAWS", ("value",))


@pytest.fixture
def problem_file(tmp_path):
    (tmp_path / "p.toml").write_text(REGULATOR_FILE)
    return tmp_path / "p.toml"


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(
    ("place", "error"),
    [
        ("sosctrl.search.scheduler.best_feedback", sosctrl.InputError("the limits do not hold the start")),
        ("sosctrl.attempts.region.judged", ZeroDivisionError("a law broke")),
        ("sosctrl.attempts.attempt.fitted_parts", MemoryError()),
        ("sosctrl.search.checkpoint.solution_text", ValueError("a number is not finite")),
    ],
)
def test_a_failure_after_the_bound_is_a_note(monkeypatch, tmp_path, place, error):
    monkeypatch.setattr(place, raising(error))
    solution = sosctrl.refine(regulator(), folder=tmp_path)
    assert_brackets(solution, REGULATOR_OPTIMUM, 1e-3)
    assert any((str(error) or "out of memory") in note for note in solution.notes)


def test_a_failure_in_a_later_move_keeps_the_earlier_bracket(monkeypatch):
    moves, move = iter([True]), Search._move
    monkeypatch.setattr(Search, "_move", lambda *given: move(*given) if next(moves, False) else 1 / 0)
    solution = sosctrl.refine(regulator(), gap=1e-9, region=0)
    assert solution.status == "limit" and "ZeroDivisionError" in solution.notes[0]
    assert_brackets(solution, REGULATOR_OPTIMUM, 1e-2)


def test_an_exception_of_the_users_own_callback_is_passed_on():
    with pytest.raises(LookupError, match="stop here"):
        sosctrl.refine(regulator(), progress=raising(LookupError("stop here")))


def test_a_picture_that_fails_costs_nothing_else(cli, monkeypatch, problem_file, tmp_path):
    monkeypatch.setattr("sosctrl.output.report.explorer_html", raising(RuntimeError("no font")))
    status, figures, _ = cli("refine", problem_file, "--region", 0, "--out", tmp_path / "out", "--json")
    report = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert status == 0 and "no font" in report and "Best trajectory" in report
    assert sosctrl.load_solution(tmp_path / "out" / "solution.json").lower_bound == figures["lower_bound"]


def test_a_locked_file_stays_and_the_new_one_is_written_beside_it(cli, monkeypatch, problem_file, tmp_path):
    monkeypatch.setattr("sosctrl.output.folder.report_html", lambda *_: "report")
    (out := tmp_path / "out").mkdir()
    (out / "trajectory.csv").write_text("open elsewhere")
    rename = os.replace

    def as_on_windows(source, target):
        if os.path.basename(target) == "trajectory.csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        rename(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    status, figures, said = cli("solve", problem_file, "--degree", 4, "--out", out, "--json")
    assert status == 0 and "new-trajectory.csv" in said
    assert (out / "trajectory.csv").read_text() == "open elsewhere"
    assert sosctrl.verify(out / "certificate.json").lower_bound == figures["lower_bound"]
    assert (out / "new-trajectory.csv").read_text().startswith("t,x,u") and not list(out.glob(".*"))


def test_ctrl_c_among_the_pictures_ends_only_those(cli, monkeypatch, problem_file, tmp_path):
    monkeypatch.setattr("sosctrl.output.report.explorer_html", lambda *_, **__: signal.raise_signal(signal.SIGINT))
    status, figures, _ = cli("solve", problem_file, "--degree", 4, "--out", tmp_path / "out", "--json")
    assert status == 0 and json.loads((tmp_path / "out" / "result.json").read_text()) == figures
    assert "no time left" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_second_ctrl_c_stops_at_once_and_the_command_still_writes_the_bracket(
    cli, monkeypatch, problem_file, tmp_path
):
    def press_twice(*_):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("sosctrl.search.scheduler.best_feedback", press_twice)
    with pytest.raises(KeyboardInterrupt):
        sosctrl.refine(regulator())
    _, figures, _ = cli("refine", problem_file, "--out", tmp_path / "out", "--json")
    assert figures["gap"] <= 1e-3 and "It was interrupted." in figures["notes"]
    assert sosctrl.verify(tmp_path / "out" / "certificate.json")


@pytest.mark.parametrize("command", ["solve", "refine"])
@pytest.mark.parametrize("false_bound", [1.0, np.inf])
def test_a_proof_that_a_trajectory_beats_is_reported_as_our_bug(cli, monkeypatch, problem_file, command, false_bound):
    monkeypatch.setattr(domain, "proved_bound", lambda *_: (false_bound, {}))
    status, figures, _ = cli(command, problem_file, "--region", 0, "--json")
    assert (status, figures["status"], figures["gap"]) == (1, "failed", None)
    assert "a bug in sosctrl" in figures["notes"][0] and figures["upper_bound"] == pytest.approx(
        REGULATOR_OPTIMUM, 1e-4
    )


def test_so_is_a_proof_that_the_users_control_beats(monkeypatch):
    monkeypatch.setattr(domain, "proved_bound", lambda *_: (5.0, {}))
    found = sosctrl.assess(sosctrl.solve(regulator(), 2, polish=False), [0, 1], [0, 0])
    assert found.admissible and found.gap is None and "a bug in sosctrl" in found.notes[0]


def test_a_product_is_sized_before_it_is_formed(monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 1e8)
    rows = np.array(list(np.ndindex(8, 8, 8, 8)), dtype=np.int16)
    with pytest.raises(sosctrl.TooLargeError, match="a polynomial of .* terms needs about"):
        Polynomial.generic(rows) * Polynomial.known(rows, np.ones(len(rows)))


def test_a_long_product_is_the_same_in_parts(monkeypatch):
    rng, rows = np.random.default_rng(0), np.array(list(np.ndindex(4, 4, 3)), dtype=np.int16)
    a, b, points = Polynomial.generic(rows), Polynomial.known(rows, rng.normal(size=48)), rng.uniform(-1, 1, (9, 3))
    monkeypatch.setattr("sosctrl.sos.polynomial._MANY_TERMS", 2000)
    z = rng.normal(size=48)
    assert (a * b).at(z)(points) == pytest.approx(a.at(z)(points) * b(points))


def test_a_call_that_no_clock_can_stop_is_not_begun_without_the_time_for_it():
    with clock.job(100):
        budget.afford("a small factor", operations=1e10)
        with pytest.raises(sosctrl.TooLargeError, match="a large factor needs about"):
            budget.afford("a large factor", operations=1e14)


def test_a_program_that_turns_out_too_large_ends_the_search_with_the_reason(monkeypatch):
    monkeypatch.setattr("sosctrl.solvers.structured.sampled.afford", raising(sosctrl.TooLargeError("it needs 99 GB")))
    solution = sosctrl.refine(regulator(), region=0)
    assert "too large (it needs 99 GB)" in solution.notes[0] and solution.upper_bound is not None


def test_a_law_that_searches_its_inputs_takes_many_states_in_parts_and_heeds_the_clock(monkeypatch):
    stated = {"dynamics": {"x": "u"}, "states": {"x": (-2, 2)}, "inputs": {"u": (-1, 1)}, "initial": {"x": 1}}
    problem = sosctrl.Problem(**stated, running_cost="x^2 + u^4", horizon=1)
    law, states = sosctrl.solve(problem, 4, polish=False).value_controller, np.linspace(-1, 1, 50)[None]
    whole = law(0.5, states)
    monkeypatch.setattr("sosctrl.feedback.laws._TABLE", 4000)
    assert law(0.5, states) == pytest.approx(whole) and np.ptp(whole) > 0.1
    with clock.optional(-1):
        law(0.5, states)
        pytest.fail("the law went on after the deadline")


def test_writing_does_not_wait_for_a_closed_loop_that_there_is_no_time_for(monkeypatch, tmp_path):
    found = findings_of(sosctrl.solve(regulator(), 4, polish=False))
    found = replace(found, trajectory=None)
    monkeypatch.setattr("sosctrl.output.folder._LEAST_SECONDS", 0)
    assert write_folder(found, tmp_path, 0) == ["There is no trajectory.csv: no time was left to run the controller."]
    assert sosctrl.verify(tmp_path / "certificate.json") and "no time left" in (tmp_path / "report.html").read_text(
        "utf-8"
    )
    assert write_folder(found, tmp_path) == [] and (tmp_path / "trajectory.csv").exists()
