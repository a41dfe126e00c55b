import numpy as np
import pytest
from problems import REGULATOR_OPTIMUM, regulator

import sosctrl

CLEAN = "t,u\n0,-0.75\n0.5,-0.35\n1,0\n"


@pytest.fixture(scope="module")
def solution():
    return sosctrl.solve(regulator(), 8)


def test_doing_nothing_is_admissible_and_its_distance_from_optimal_is_bounded(solution):
    verdict = sosctrl.assess(solution, [0, 1], [0, 0])
    assert verdict.admissible and verdict.cost == pytest.approx(1)
    assert 1 - REGULATOR_OPTIMUM <= verdict.gap < 1 - REGULATOR_OPTIMUM + 1e-4


def test_bang_bang_held_between_times(solved):
    switch, end = 1 + np.sqrt(0.8), 1 + 2 * np.sqrt(0.8)
    verdict = sosctrl.assess(solved("min_time", 6), [0, switch, end], [[-1, 1]], hold="previous")
    assert verdict.admissible and verdict.cost == pytest.approx(end) and verdict.gap < 2e-3
    late = sosctrl.assess(solved("min_time", 6), [0, switch + 1e-3, end], [[-1, 1]], hold="previous")
    assert not late.admissible and late.gap is None and "target" in late.trajectory.worst


def test_a_breach_between_the_given_times_is_found(solved):
    verdict = sosctrl.assess(solved("obstacle", 4, form="compact"), [0, 2], [[1, 1], [-0.05, -0.05]])
    assert not verdict.admissible and "x^2 + y^2 >= 0.25" in verdict.trajectory.worst
    assert verdict.trajectory.miss < 1e-9


@pytest.mark.parametrize(
    ("time", "inputs", "worst"),
    [([0, 1], [-2.1, 0], "bounds of u"), ([0, 1], [2, 2], "bounds of x"), ([0, 0.5], [0, 0], "horizon")],
)
def test_other_breaches(solution, time, inputs, worst):
    verdict = sosctrl.assess(solution, time, inputs)
    assert not verdict.admissible and worst in verdict.trajectory.worst


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode(),
        ("Größe, run 3\n\n" + CLEAN + ",\n").encode("cp1252"),
        CLEAN.replace("-", "−").replace("t,u", "Time (s), U [N]").encode(),
        b'"u","t"\n"-0,75","0"\n"-0,35","0,5"\n"0","1"\n',
        b"# t u\n0  -7.5e-1\n.5  -0.35\n1  0\n",
    ],
)
def test_tables_as_people_save_them(solution, tmp_path, data):
    (tmp_path / "u.csv").write_bytes(data)
    assert (
        sosctrl.assess(solution, tmp_path / "u.csv").cost
        == sosctrl.assess(solution, [0, 0.5, 1], [-0.75, -0.35, 0]).cost
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,w\n0,0\n1,0\n", "names the columns t, u"),
        ("t,u\n0,0\n1,nan\n", "line 3, column u"),
        ("t,u\n0,0\n#N/A,1\n1,0\n", "line 3, column t"),
        ("t,u\n0,0\n1,\n", "line 3, column u"),
        ("t,u\n0,0,5\n1,0,5\n", "semicolons"),
        ("t;u\n0;0.5\n1;0,5\n", "both decimal points and commas"),
        ("t,u\n0,0\n1,0\n0.5,0\n", "never decrease"),
        ("t,u,u\n0,0,0\n1,0,0\n", "two columns"),
    ],
)
def test_a_bad_table_names_its_cause(solution, tmp_path, text, message):
    (tmp_path / "u.csv").write_text(text)
    with pytest.raises(sosctrl.InputError, match=f"u.csv: .*{message}"):
        sosctrl.assess(solution, tmp_path / "u.csv")


def test_a_saved_trajectory_comes_back_through_the_command_line(cli, solved, tmp_path):
    solved("lqr", 6).trajectory.save(tmp_path / "u.csv")
    status, out, _ = cli("assess", "lqr", tmp_path / "u.csv", "--json")
    assert status == 0 and out["admissible"] and 0 <= out["gap"] < 1e-3
    assert cli("assess", "min_time", tmp_path / "u.csv")[0] == 1
