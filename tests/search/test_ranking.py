"""Which move comes next, given what each has gained, and the work and memory that are left."""

import math
from dataclasses import replace

import numpy as np
import pytest
from forcing import first_hierarchy
from problems import regulator

from sosctrl.control.phases import Phases
from sosctrl.problem.problem import definition_of
from sosctrl.search import ranking
from sosctrl.search.hierarchy import OUT_OF_TIME
from sosctrl.search.move import Evidence


@pytest.fixture
def hierarchy():
    """At degree 4 on 4 pieces."""
    problem = regulator()
    return first_hierarchy(problem, next(Phases(definition_of(problem).model).guesses()))


def with_next_move(hierarchy, degree, pieces, wanted=1e-3, work=math.inf, memory=math.inf):
    hierarchy = replace(hierarchy, gains={"degree": degree, "pieces": pieces, "inputs": 0.97})
    return ranking.with_next_move(hierarchy, Evidence(np.ones(4)), wanted, work, memory)


def move_of(hierarchy):
    return hierarchy.level.move, hierarchy.level.degree, len(hierarchy.level.cuts) + 1


def test_the_degree_rises_while_pieces_gain_little(hierarchy):
    hierarchy = with_next_move(hierarchy, degree=0.2, pieces=0.9)
    assert move_of(hierarchy) == ("degree", 6, 4) and hierarchy.limit == "the degree"


def test_pieces_double_while_the_degree_gains_little(hierarchy):
    hierarchy = with_next_move(hierarchy, degree=0.9, pieces=0.2)
    assert move_of(hierarchy) == ("pieces", 4, 8) and hierarchy.limit == "the number of pieces"


def test_of_two_moves_that_should_close_the_gap_the_gains_do_not_matter(hierarchy):
    first = with_next_move(hierarchy, degree=0.05, pieces=0.4, wanted=0.5)
    assert move_of(with_next_move(hierarchy, degree=0.4, pieces=0.05, wanted=0.5)) == move_of(first)


def test_the_best_move_gives_way_to_one_that_there_is_work_left_for(hierarchy):
    needed = with_next_move(hierarchy, degree=0.9, pieces=0.2).predicted_work
    hierarchy = with_next_move(hierarchy, degree=0.9, pieces=0.2, work=0.7 * needed)
    assert hierarchy.level.move != "pieces" and hierarchy.limit == "the number of pieces" and not hierarchy.ended


def test_with_no_work_left_the_hierarchy_ends_on_the_move_that_a_later_call_should_make(hierarchy):
    hierarchy = with_next_move(hierarchy, degree=0.2, pieces=0.9, work=0)
    assert hierarchy.level.move == "degree" and hierarchy.ended == OUT_OF_TIME


def test_with_no_memory_it_ends_where_it_is(hierarchy):
    hierarchy = with_next_move(hierarchy, degree=0.2, pieces=0.9, memory=0)
    assert move_of(hierarchy) == ("first", 4, 4) and "memory" in hierarchy.ended


def test_a_move_is_expected_to_gain_what_it_last_did(hierarchy):
    hierarchy = ranking.learned(replace(hierarchy, level=replace(hierarchy.level, move="pieces")), 1e-4, 6e-5)
    assert hierarchy.gains["pieces"] == pytest.approx(0.6, rel=1e-3)


def test_a_higher_degree_that_gains_much_gives_pieces_another_chance(hierarchy):
    hierarchy = replace(hierarchy, level=replace(hierarchy.level, move="degree", degree=8), gains={"pieces": 0.8})
    hierarchy = ranking.learned(hierarchy, 1e-2, 1e-3)
    assert hierarchy.gains["degree"] < 0.11 and hierarchy.gains["pieces"] < 0.6
