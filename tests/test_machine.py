"""Time limits, Ctrl-C, memory and cores; and libraries that misbehave. Clocks are mocked, and nothing is timed."""

import json
import os
import pickle
import signal
import subprocess
import sys
import types

import numpy as np
import psutil
import pytest
from problems import REGULATOR_OPTIMUM, regulator

import sosctrl
from sosctrl import clock, machine, threads
from sosctrl.solvers import isolated


class Ticking:
    """A clock that moves only when it is read, so that a limit falls at the same point of the work every time."""

    def __init__(self):
        self.reads = 0

    def monotonic(self):
        self.reads += 1
        return self.reads * 0.01


@pytest.mark.parametrize("job", [sosctrl.solve, sosctrl.refine])
@pytest.mark.parametrize("limit", [1e-9, 3, 30, 100, 300])
def test_every_stage_heeds_the_limit_and_the_timings_add_up(monkeypatch, job, limit):
    monkeypatch.setattr(clock, "time", Ticking())
    solution = job(regulator(states={}, inputs={"u": ("-inf", "inf")}), time_limit=limit)
    assert solution.seconds <= limit + max(5, 0.1 * limit)
    assert sum(solution.timings.values()) == pytest.approx(solution.seconds)
    assert 0 <= solution.lower_bound <= REGULATOR_OPTIMUM and sosctrl.verify(solution.certificate)
    assert "lower bound" in str(solution) and json.dumps(solution.to_dict(), allow_nan=False)


def test_a_stiff_replay_has_a_deadline(monkeypatch):
    monkeypatch.setattr(clock, "time", Ticking())
    with pytest.raises(sosctrl.SosctrlError, match="time limit"):
        sosctrl.assess(regulator(dynamics={"x": "1e9*(u - x)"}), *np.linspace([0, 0], [1, 1], 2000).T, time_limit=1)


def test_a_run_that_ends_before_any_program_is_written_whole(monkeypatch, tmp_path):
    monkeypatch.setattr(clock, "time", Ticking())
    solution = sosctrl.refine(sosctrl.example("pendulum"), time_limit=1e-9)
    solution.write(tmp_path)
    assert sosctrl.load_solution(tmp_path / "solution.json").to_dict() == solution.to_dict()


def test_ctrl_c_in_solve_returns_what_is_proved_so_far():
    seen = []

    def press_at_the_tenth(line):
        seen.append(line)
        if len(seen) == 10:
            signal.raise_signal(signal.SIGINT)

    solution = sosctrl.solve(regulator(), 8, progress=press_at_the_tenth)
    assert len(seen) == 10 and "It was interrupted." in solution.notes
    assert 0 <= solution.lower_bound <= REGULATOR_OPTIMUM


def back_end_that(monkeypatch, body):
    """Run some code in place of the back end, in its own process."""
    patch = f"import os, signal, time; from sosctrl.solvers import isolated; isolated._back_end = lambda *_: {body}; "
    monkeypatch.setattr(isolated, "_CHILD", patch + isolated._CHILD)


@pytest.mark.parametrize("stop", ["limit", "ctrl-c"])
def test_a_solver_that_cannot_be_stopped_is_killed(monkeypatch, stop):
    press = "os.kill(os.getppid(), signal.SIGINT)" if stop == "ctrl-c" else "0"
    back_end_that(monkeypatch, f"({press}, time.sleep(1e6))")
    before = set(psutil.Process().children())
    solution = sosctrl.solve(regulator(), 4, solver="scs", time_limit=1 if stop == "limit" else None)
    assert solution.status == "limit" and solution.lower_bound == 0
    assert set(psutil.Process().children()) <= before


@pytest.mark.parametrize(
    ("body", "cause"), [("int('no licence')", "no licence"), ("(print('noise'), os.abort())", "ended with")]
)
def test_a_failing_library_is_a_message_and_leaves_the_json_alone(monkeypatch, capfd, body, cause):
    from sosctrl.cli import main

    back_end_that(monkeypatch, body)
    assert main(["solve", "min_time", "--degree", "4", "--solver", "clarabel", "--json"]) == 1
    figures = json.loads(capfd.readouterr().out)
    assert figures["status"] == "failed" and cause in figures["notes"][0] and "clarabel" in figures["notes"][0]


def test_a_back_end_leaves_standard_input_alone_and_ends_with_its_parent(tmp_path):
    """On Windows, a thread that waits on standard input hangs the loading of any library with Fortran in it."""
    parent = subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE)
    (tmp_path / "request").write_bytes(pickle.dumps(("scs", None, None, 0)))
    waiting = (
        "from sosctrl.solvers import isolated; isolated.ConicForm = lambda _: (print(flush=True), time.sleep(1e6))"
    )
    code = f"import time; {waiting}; {isolated._CHILD}"
    command = [sys.executable, "-c", code, tmp_path, str(parent.pid), *sys.path]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as child:
        assert child.stdout.readline() and child.poll() is None
        parent.communicate(b"\n")
        assert child.wait(timeout=100) == 1


def test_cvxopt_ends_without_a_traceback(cli):
    _, figures, _ = cli("solve", "min_time", "--degree", 2, "--solver", "cvxopt", "--json")
    assert figures["lower_bound"] <= 2.7888544


def test_any_other_failure_is_one_json_object(cli, monkeypatch):
    monkeypatch.delenv("SOSCTRL_TRACEBACK")
    monkeypatch.setattr(
        sosctrl, "solve", lambda *_, **__: (os.write(1, b"noise"), print("more"), {}["key"]), raising=False
    )
    status, figures, _ = cli("solve", "lqr", "--json")
    assert status == 1 and "KeyError" in figures["message"]


def test_ipopt_reads_no_file_and_prints_no_warning(tmp_path):
    (tmp_path / "ipopt.opt").write_text("print_level 5\nlinear_solver nonsense\n")
    regulator(terminal_constraints=["x == 0.5"], path_constraints=["u == -0.5"]).save(tmp_path / "p.toml")
    run = subprocess.run(
        [sys.executable, "-m", "sosctrl", "solve", "p.toml", "--json"], cwd=tmp_path, capture_output=True, text=True
    )
    assert json.loads(run.stdout)["upper_bound"] == pytest.approx(7 / 12 + 1 / 4)
    assert "WARNING" not in run.stderr


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    def write(own, files):
        for name, text in ({"own": own} | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    return write


def test_a_nested_cgroup_is_read_with_its_usage(cgroups):
    files = {
        "memory.max": "max",
        "job/memory.max": "900000000",
        "job/memory.current": "700000000",
        "job/memory.stat": "inactive_file 100000000\n",
    }
    cgroups(
        "0::/job/step\n",
        files | {"job/step/memory.max": "max", "job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"},
    )
    assert (machine.free_memory(), machine.cores()) == (3e8, 3)
    assert machine.usable_memory() == 9e8


def test_and_so_is_one_of_the_first_version(cgroups):
    memory = {"memory/slurm/memory.limit_in_bytes": "500000000", "memory/slurm/memory.usage_in_bytes": "100000000"}
    cgroups(
        "4:memory:/slurm\n2:cpu,cpuacct:/slurm\n",
        memory | {"cpu/slurm/cpu.cfs_quota_us": "400000", "cpu/slurm/cpu.cfs_period_us": "100000"},
    )
    assert (machine.free_memory(), machine.cores()) == (4e8, 4)


def test_affinity_slurm_and_dask(cgroups, monkeypatch):
    cgroups("", {})
    assert machine.cores() == 64
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "5")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "3000")
    assert machine.cores() == 5 and machine.free_memory() < 3000 * 2**20
    worker = types.SimpleNamespace(memory_manager=types.SimpleNamespace(memory_limit=1e8))
    monkeypatch.setitem(sys.modules, "distributed", types.SimpleNamespace(get_worker=lambda: worker))
    with pytest.raises(sosctrl.TooLargeError):
        sosctrl.solve(regulator())
    note = sosctrl.refine(regulator()).notes[0]
    assert "memory" in note and "degree" not in note and "form" not in note


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux resource limits")
def test_a_limit_on_address_space_is_compared_with_what_is_mapped():
    code = """import psutil, resource, sosctrl
problem = sosctrl.example("dubins_taylor"); sosctrl.solve
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 400_000_000,) * 2)
sosctrl.solve(problem, 8)"""
    assert "TooLargeError" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr


def test_a_blas_that_cannot_be_asked_leaves_every_core(cgroups, monkeypatch):
    cgroups("", {})
    monkeypatch.setattr(threads, "_pools", list)
    for name in machine.THREAD_SETTINGS:
        monkeypatch.delenv(name, raising=False)
    with threads.single_threaded_blas() as count:
        assert count == 64
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "3")
    with threads.single_threaded_blas() as count:
        assert count == 3
