"""Which laws are judged when their runs take long."""

import numpy as np

from sosctrl import clock, meter
from sosctrl.attempts.judging import judged
from sosctrl.control.trajectory import Trajectory


def _judge(works):
    tried = []

    def run(law, start):
        tried.append(law)
        meter.charge_work(works[law])
        clock.check()
        return [Trajectory(np.zeros(1), start, np.zeros((0, 1)), ("x",), (), 1 + start[0, 0])]

    with clock.job(1000):
        return judged(list(works), run, np.array([[0, 0.1, 0.5, 0.2]]), np.ones(4), 1.0), tried


def test_a_law_is_judged_by_its_worst_run():
    laws, _ = _judge({"quick": 0.1, "slow": 2})
    assert {name: law.excess for name, law in laws.items()} == {"quick": 0.5, "slow": 0.5}


def test_a_law_is_left_out_unless_all_its_runs_are_done():
    laws, tried = _judge({"quick": 0.1, "slow": 3.5})
    assert list(laws) == ["quick"] and tried.count("slow") == 4


def test_a_law_that_cannot_be_done_in_time_is_given_up_after_one_run():
    laws, tried = _judge({"quick": 0.1, "slow": 6})
    assert list(laws) == ["quick"] and tried.count("slow") == 1
