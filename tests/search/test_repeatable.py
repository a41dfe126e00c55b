"""The same call gives the same result, whatever the clock and the free memory say, unless they stop it."""

import itertools
import types

import pytest
from networks import gears
from problems import regulator

import sosctrl
from sosctrl import clock, machine, meter
from sosctrl.attempts.notes import CUT_SHORT


def set_clock(monkeypatch, readings):
    monkeypatch.setattr(clock, "time", types.SimpleNamespace(monotonic=lambda: next(readings)))


def outcome(solution):
    moves = [{key: value for key, value in entry.items() if key != "seconds"} for entry in solution.history]
    laws = {name: law.excess for name, law in solution.laws.items()}
    return moves, solution.lower_bound, solution.upper_bound, solution.best_law, laws, solution.notes


@pytest.mark.long
@pytest.mark.parametrize(
    ("make", "gap"), [(lambda: sosctrl.example("min_time"), 1e-3), (gears, 1e-7)], ids=["one mode", "modes"]
)
def test_a_busy_machine_makes_the_same_moves_and_chooses_the_same_law(make, gap, monkeypatch):
    monkeypatch.setattr("sosctrl.search.region_programs._LEVELS", [(4, 2), (4, 4), (6, 4)])
    monkeypatch.setattr("sosctrl.attempts.region.SAMPLE", 2)
    set_clock(monkeypatch, itertools.repeat(0.0))
    idle = sosctrl.refine(make(), gap, time_limit=1e9)
    set_clock(monkeypatch, itertools.count(0.0, 20.0))  # each look at the clock finds it 20 s later
    monkeypatch.setattr(machine, "free_memory", lambda: 4e8)
    busy = sosctrl.refine(make(), gap, time_limit=1e9)
    assert len(idle.history) > 1 and idle.laws and busy.seconds > 1e4
    assert outcome(busy) == outcome(idle)


def test_a_search_ends_with_its_allowance_of_work_though_the_clock_stands_still(monkeypatch):
    set_clock(monkeypatch, itertools.repeat(0.0))
    solution = sosctrl.refine(sosctrl.example("van_der_pol"), 1e-9, region=0, time_limit=2)
    assert solution.status == "limit" and "within the time limit" in solution.notes[0]
    assert solution.lower_bound < solution.upper_bound and CUT_SHORT not in solution.notes


def test_a_result_says_that_the_clock_stopped_it(monkeypatch):
    now = [0.0]
    set_clock(monkeypatch, iter(lambda: now[0], None))
    solution = sosctrl.refine(regulator(), 1e-9, time_limit=600, progress=lambda _: now.insert(0, 601.0))
    assert len(solution.history) == 1 and CUT_SHORT in solution.notes


def test_a_block_ends_with_its_work_or_with_that_of_the_block_around_it():
    steps = []
    with clock.optional(5.5):
        for allowed in (1.5, 100):
            with clock.optional(allowed):
                while len(steps) < 20:
                    clock.check()
                    meter.charge_work(1)
                    steps.append(allowed)
    assert steps == [1.5] * 2 + [100] * 4
