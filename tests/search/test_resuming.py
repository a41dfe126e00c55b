"""Going on from a saved search, branches on workers, and what a search says about itself."""

import json
import os
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import pytest
from problems import regulator

import sosctrl
from sosctrl.search import checkpoint, ranking, workers
from sosctrl.search.moves import branch
from sosctrl.search.settings import SearchSettings

OPTIMUM = 1.875  # of double_well, to the digits that these tests need


class Stop(Exception):
    pass


def stopping_after(count):
    lines = []

    def progress(line):
        lines.append(line)
        if len(lines) > count:
            raise Stop

    return progress


@pytest.fixture
def eager_saves(monkeypatch):
    monkeypatch.setattr(checkpoint, "_LEAST_INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "_SHARE", 1e9)


@pytest.fixture
def branching(monkeypatch):
    """The first move after the first program is a split."""
    monkeypatch.setattr("sosctrl.drivers.refine.SearchSettings", lambda: SearchSettings(crowded=0))
    monkeypatch.setattr(branch, "_DEEPEST", 1)
    rank = ranking._rank
    monkeypatch.setattr(
        ranking, "_rank", lambda own, move, *rest: (-1, 0) if move.name == "branch" else rank(own, move, *rest)
    )


def refined(**options):
    return sosctrl.refine(sosctrl.example("double_well"), **{"gap": 0.01, "region": 0} | options)


def kinds(solution):
    return [step.kind for step in solution.certificate.theorem.steps]


def test_a_search_that_dies_goes_on_from_its_last_program(eager_saves, tmp_path):
    with pytest.raises(Stop):
        refined(folder=tmp_path, progress=stopping_after(1))
    lines = []
    solution = refined(folder=tmp_path, progress=lines.append)
    assert solution.gap <= 0.01 and sosctrl.verify(solution.certificate)
    assert len(solution.history) == len(lines) + 1 and not any("first" in line for line in lines)
    assert [entry["seconds"] for entry in solution.history] == sorted(entry["seconds"] for entry in solution.history)
    again = refined(folder=tmp_path, progress=stopping_after(0))
    assert (again.lower_bound, again.status) == (solution.lower_bound, "optimal")
    assert again.upper_bound == pytest.approx(solution.upper_bound, rel=1e-9)


def test_the_same_command_goes_on_and_loses_nothing(cli, tmp_path):
    regulator().save(file := tmp_path / "p.toml")
    first = cli("refine", file, "--gap", 0.05, "--out", tmp_path, "--json")[1]
    second = cli("refine", file, "--gap", 1e-9, "--time-limit", 1e-3, "--out", tmp_path, "--json")[1]
    assert all(second[key] == first[key] for key in ("lower_bound", "history", "value_margin", "laws"))
    assert sosctrl.load_solution(tmp_path / "solution.json").region


@pytest.mark.long
@pytest.mark.parametrize("fault", ["another problem", "cut off", "a false bound", "a later version", "a lost key"])
def test_a_file_that_cannot_be_trusted_is_set_aside(fault, tmp_path):
    sosctrl.refine(
        sosctrl.example("lqr" if fault == "another problem" else "double_well"), 0.5, region=0, folder=tmp_path
    )
    data = json.loads((tmp_path / "search.json").read_text())
    data["solution"]["certificate"]["bound"] += 1.0 * (fault == "a false bound")
    data["version"] += fault == "a later version"
    data["state"]["tracks"][0].update({"rung": {}} if fault == "a lost key" else {})
    (tmp_path / "search.json").write_text(text := json.dumps(data)[: 1000 if fault == "cut off" else None])
    solution = refined(gap=0.5, folder=tmp_path)
    assert solution.lower_bound < OPTIMUM and "was not taken up" in solution.notes[-1]
    assert (tmp_path / "previous-search.json").read_text() == text


def test_branches_run_on_an_executor_and_are_saved(branching, eager_saves, tmp_path):
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(Stop):
            refined(executor=pool, folder=tmp_path, progress=stopping_after(2))
        assert json.loads((tmp_path / "search.json").read_text())["state"]["tracks"][0]["children"]
        solution = refined(executor=pool, folder=tmp_path)
    assert solution.gap <= 0.01 and "split" in kinds(solution) and sosctrl.verify(solution.certificate)
    assert solution.history[0]["limit"].startswith("a spread in") and solution.history[1]["move"] == "branch"


@pytest.mark.long
def test_branches_run_on_dask(branching):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        solution = refined(executor=client)
    assert solution.gap <= 0.01 and "split" in kinds(solution) and sosctrl.verify(solution.certificate)


class Unreliable:
    """Does the work at once, and then spoils as many answers as it is told to."""

    def __init__(self, spoil, count):
        self.spoil, self.count = spoil, count

    def submit(self, function, task):
        future, self.count = Future(), self.count - 1
        try:
            future.set_result(function(task) if self.count < 0 else self.spoil(*function(task)))
        except ConnectionError as error:
            future.set_exception(error)
        return future


def lose(*_):
    raise ConnectionError("the worker is gone")


def lie(branch, guesses):
    return replace(branch, bound=100.0, theorem=replace(branch.theorem, bound=100.0)), guesses


@pytest.mark.long
@pytest.mark.parametrize("spoil", [lose, lie])
def test_a_lost_or_false_answer_loses_no_bound(branching, spoil):
    assert refined(executor=Unreliable(spoil, 2)).gap <= 0.01
    solution = refined(executor=Unreliable(spoil, 1000))
    assert solution.history[0]["lower_bound"] <= solution.lower_bound < OPTIMUM and sosctrl.verify(solution.certificate)
    assert "a branch was lost 3 times" in solution.notes[0]


def test_local_processes_are_started_again_after_one_dies():
    with workers.Workers(None, 2) as pool:
        assert all(isinstance(outcome, Exception) for outcome in pool.map(os._exit, [1, 1]))
        assert pool.map(abs, [-1, -2]) == [1, 2]


def test_an_executor_must_be_one():
    with pytest.raises(sosctrl.InputError, match="executor: expected"):
        refined(executor=4)


def test_progress_names_the_move_and_the_limit_and_the_end_says_what_would_help(monkeypatch):
    lines, climb = [], ranking.with_next_move
    monkeypatch.setattr(
        ranking, "with_next_move", lambda own, evidence, wanted, _, memory: climb(own, evidence, wanted, 0, memory)
    )
    solution = refined(gap=1e-6, progress=lines.append)
    assert " first " in lines[0] and "; limited by the " in lines[0]
    assert solution.status == "limit" and "What would help" in solution.notes[1] and "more time" in solution.notes[1]
