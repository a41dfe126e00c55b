import math
import os
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster
from problems import regulator

import sosctrl

QUICK = {"degree": 6, "polish": False, "form": "compact"}


class Fatal(str):
    """A value that kills the process that receives it."""

    def __reduce__(self):
        return os._exit, (1,)


def bounds(cases):
    return [case.solution and case.solution.lower_bound for case in cases]


@pytest.mark.long
def test_one_failed_case_loses_no_other_even_if_it_kills_its_process():
    cases = sosctrl.sweep(regulator(), initial={"x": [0.5, 5, Fatal("1")]}, workers=2, **QUICK)
    assert bounds(cases) == [pytest.approx(math.tanh(1) / 4, rel=1e-3), None, None]
    assert cases[0].error is None and "outside the bounds" in cases[1].error and cases[2].error


def test_a_stopped_sweep_resumes(tmp_path):
    problem = regulator(parameters={"k": 1}, running_cost="k*(x^2 + u^2)")

    def stop(_):
        raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as pool:
        options = {"parameters": {"k": [1, 2, 3]}, "executor": pool, "folder": tmp_path, **QUICK}
        with pytest.raises(KeyboardInterrupt):
            sosctrl.sweep(problem, progress=stop, **options)
        cases = sosctrl.sweep(problem, **options)
        assert [case.resumed for case in cases] == [True, False, False]
        assert bounds(cases) == pytest.approx([k * math.tanh(1) for k in (1, 2, 3)], rel=1e-3)
        assert not any(case.resumed for case in sosctrl.sweep(problem.replace(horizon=2), **options))


@pytest.mark.long
def test_a_dask_cluster(cli):
    with (
        LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        cases = sosctrl.sweep(regulator(), initial=[[1], [0.5]], executor=client, **QUICK)
        status, out, _ = cli("sweep", "region", "--degrees", "2,4", "--dask", cluster.scheduler_address, "--json")
    assert bounds(cases) == pytest.approx([math.tanh(1), math.tanh(1) / 4], rel=1e-3)
    assert status == 0 and [case["result"]["degree"] for case in out["cases"]] == [2, 4]


def test_the_command_line_sweeps_a_parameter(cli, tmp_path):
    status, out, _ = cli(
        "sweep",
        "bryson_denham",
        "--parameter",
        "limit=1/9,1/8",
        "--gap",
        1e-3,
        "--region",
        0,
        "--out",
        tmp_path,
        "--json",
    )
    assert status == 0 and (tmp_path / "sweep.json").exists()
    assert [case["result"]["upper_bound"] for case in out["cases"]] == pytest.approx([4, 32 / 9], rel=1e-4)
    assert cli("sweep", "bryson_denham", "--parameter", "limt=1")[0] == 2
