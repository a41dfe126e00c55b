import json
import os
import subprocess
import sys

import pytest
from problems import REGULATOR_FILE

import sosctrl

KEYS = """status dual_value primal_value lower_bound upper_bound gap controller_cost controller_miss
degree form pieces solver seconds"""
FILES = {"result.json", "certificate.json", "trajectory.csv", "solution.json", "report.html"}


def test_solve_writes_its_files_and_they_verify(cli, tmp_path):
    status, out, _ = cli("solve", "min_time", "--degree", 4, "--pieces", 2, "--out", tmp_path, "--json")
    assert status == 0 and set(KEYS.split()) <= set(out)
    assert (out["degree"], out["form"], out["pieces"]) == (4, "paper", 2)
    assert set(os.listdir(tmp_path)) == FILES
    assert (
        json.loads((tmp_path / "result.json").read_text())
        == out
        == sosctrl.load_solution(tmp_path / "solution.json").to_dict()
    )
    status, verdict, _ = cli("verify", tmp_path / "certificate.json", "--json")
    assert status == 0 and verdict["valid"] and verdict["lower_bound"] == out["lower_bound"]
    forged = json.loads((tmp_path / "certificate.json").read_text()) | {"bound": 2.8}
    (tmp_path / "forged.json").write_text(json.dumps(forged))
    status, text, _ = cli("verify", tmp_path / "forged.json")
    assert status == 1 and "Not valid" in text
    assert cli("verify", tmp_path / "result.json")[0] == 2


def test_an_example_is_a_file_to_start_from(cli, tmp_path):
    assert "cart_pole" in cli("examples")[1]
    (tmp_path / "p.toml").write_text(cli("examples", "min_time")[1].replace("horizon = 3", "horizon = 2"))
    status, out, _ = cli("solve", tmp_path / "p.toml", "--degree", 4, "--json", "--out", tmp_path / "out")
    assert (status, out["status"], out["lower_bound"]) == (1, "infeasible", None)
    assert cli("verify", tmp_path / "out" / "certificate.json")[0] == 0
    assert "did you mean 'min_time'" in cli("solve", "mintime")[2]


def test_refine_shows_the_bracket_and_says_when_it_is_too_wide(cli):
    status, out, err = cli("refine", "lqr", "--region", 0, "--json")
    assert status == 0 and out["gap"] <= 1e-3 and "gap" in err
    status, out, _ = cli("refine", "fishing", "--time-limit", 1e-9, "--json")
    assert (status, out["status"]) == (1, "limit")


def test_standard_output_is_one_object_even_with_native_libraries(tmp_path):
    (tmp_path / "p.toml").write_text(REGULATOR_FILE)
    run = subprocess.run(
        [sys.executable, "-m", "sosctrl", "solve", "p.toml", "--json"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert (run.returncode, json.loads(run.stdout)["status"]) == (0, "optimal")


@pytest.mark.parametrize("code", ["import sosctrl", "import sosctrl.cli", "import sosctrl; sosctrl.example('lqr')"])
def test_importing_is_silent_and_light(code):
    check = "; import sys; assert not {'cvxpy', 'clarabel', 'casadi', 'matplotlib', 'picos'} & set(sys.modules)"
    run = subprocess.run([sys.executable, "-c", code + check], capture_output=True, text=True)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")


def test_a_run_that_is_out_of_time_writes_its_files_without_the_pictures(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("sosctrl.clock.left_of_last_job", lambda spare: -1.0)
    assert cli("solve", "lqr", "--degree", 2, "--out", tmp_path)[0] == 0
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "no time left" in report and "<img" not in report and sosctrl.verify(tmp_path / "certificate.json")
