"""Which move comes next, given what each has gained, and the work and memory that are left."""

import math
from dataclasses import replace

import numpy as np
import pytest
from forcing import first_track
from problems import regulator

from sosctrl.control.polish import Polisher
from sosctrl.control.system import system_of
from sosctrl.policy import ladder
from sosctrl.policy.move import Evidence
from sosctrl.problem.problem import definition_of
from sosctrl.search.climb import OUT_OF_TIME


@pytest.fixture
def track():
    """At degree 4 on 4 pieces."""
    problem = regulator()
    return first_track(problem, Polisher(system_of(definition_of(problem).statement), 0).first_guess())


def chosen(track, degree, pieces, wanted=1e-3, work=math.inf, memory=math.inf):
    track.gains = {"degree": degree, "pieces": pieces, "inputs": 0.97}
    ladder.climb(track, Evidence(np.ones(4)), wanted, work, memory)
    return track.rung.move, track.rung.degree, len(track.rung.cuts) + 1


def test_the_degree_rises_while_pieces_gain_little(track):
    assert chosen(track, degree=0.2, pieces=0.9) == ("degree", 6, 4) and track.limit == "the degree"


def test_pieces_double_while_the_degree_gains_little(track):
    assert chosen(track, degree=0.9, pieces=0.2) == ("pieces", 4, 8) and track.limit == "the number of pieces"


def test_of_two_moves_that_should_close_the_gap_the_gains_do_not_matter(track):
    rung, plan = track.rung, track.plan
    first = chosen(track, degree=0.05, pieces=0.4, wanted=0.5)
    track.stand_on(rung, plan)
    assert chosen(track, degree=0.4, pieces=0.05, wanted=0.5) == first


def test_the_best_move_gives_way_to_one_that_there_is_work_left_for(track):
    rung, plan = track.rung, track.plan
    chosen(track, degree=0.9, pieces=0.2)
    needed = track.predicted_work
    track.stand_on(rung, plan)
    assert chosen(track, degree=0.9, pieces=0.2, work=0.7 * needed)[0] != "pieces"
    assert track.limit == "the number of pieces" and not track.ended


def test_with_no_work_left_the_track_ends_on_the_move_that_a_later_call_should_make(track):
    assert chosen(track, degree=0.2, pieces=0.9, work=0)[0] == "degree" and track.ended == OUT_OF_TIME


def test_with_no_memory_it_ends_where_it_is(track):
    assert chosen(track, degree=0.2, pieces=0.9, memory=0) == ("first", 4, 4) and "memory" in track.ended


def test_a_move_is_expected_to_gain_what_it_last_did(track):
    track.rung = replace(track.rung, move="pieces")
    ladder.learn(track, 1e-4, 6e-5)
    assert track.gains["pieces"] == pytest.approx(0.6, rel=1e-3)


def test_a_higher_degree_that_gains_much_gives_pieces_another_chance(track):
    track.rung, track.gains = replace(track.rung, move="degree", degree=8), {"pieces": 0.8}
    ladder.learn(track, 1e-2, 1e-3)
    assert track.gains["degree"] < 0.11 and track.gains["pieces"] < 0.6
