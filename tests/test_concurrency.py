"""Calls from several threads and after a fork, each in a new process; and Ctrl-C inside CasADi."""

import os
import signal
import subprocess
import sys
import threading

import pytest
from problems import regulator

import sosctrl
from sosctrl import clock
from sosctrl.concurrency import HeldSetting
from sosctrl.control import nlp

THREADS = """
from concurrent.futures import ThreadPoolExecutor
import sosctrl
problem, options = sosctrl.example("van_der_pol"), {"degrees": [4] * 8, "form": "compact"}
cases = sosctrl.sweep(problem, executor=ThreadPoolExecutor(8), **options)
alone = sosctrl.solve(problem, 4, form="compact")
assert [case.error for case in cases] == [None] * 8
assert {case.solution.lower_bound for case in cases} == {alone.lower_bound}
"""
FORKS = """
import os, signal, threading, time, sosctrl
from sosctrl.control import nlp
problem, inside = sosctrl.example("non_affine"), threading.Event()
expected = sosctrl.solve(problem, 4).upper_bound
def keep_busy():
    with nlp.using_casadi():
        inside.set()
        time.sleep(0.3)
    while True:
        sosctrl.solve(problem, 4)
threading.Thread(target=keep_busy, daemon=True).start()
inside.wait()
for _ in range(3):
    if not (child := os.fork()):
        signal.alarm(120)
        os._exit(int(abs(sosctrl.solve(problem, 4).upper_bound - expected) > 1e-4))
    assert os.waitpid(child, 0)[1] == 0
os._exit(0)
"""


@pytest.mark.long
@pytest.mark.parametrize(
    "program",
    [THREADS, pytest.param(FORKS, marks=pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork"))],
    ids=["threads", "forks"],
)
def test_a_program_that_runs_jobs_side_by_side_gets_the_results_of_one_at_a_time(program):
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=500)
    assert run.returncode == 0, run.stderr[-2000:]


def test_a_held_setting_is_put_back_by_the_last_thread_to_leave():
    values, entered, leave = ["theirs"], threading.Event(), threading.Event()
    setting = HeldSetting(lambda: values[-1], values.append, lambda: "ours")

    def hold():
        with setting:
            entered.set()
            leave.wait()

    with setting:
        (other := threading.Thread(target=hold)).start()
        entered.wait()
    assert values[-1] == "ours"
    leave.set()
    other.join()
    assert values == ["theirs", "ours", "theirs"]


def swallowing_ctrl_c(*_, **__):
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        return {}


def test_ctrl_c_stops_the_predictive_law_even_where_casadi_swallows_it(monkeypatch):
    solution = sosctrl.solve(regulator(), 4)
    monkeypatch.setattr(nlp, "run", swallowing_ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        solution.simulate(law="predictive")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_within_a_job_it_ends_the_job_instead():
    with clock.job(100) as job, pytest.raises(clock.Expired), nlp.using_casadi():
        swallowing_ctrl_c()
    assert job.interrupted
