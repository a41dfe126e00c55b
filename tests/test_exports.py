import ctypes
import shutil
import subprocess

import control
import cvxpy as cp
import numpy as np
import pytest
from problems import OPTIMA, regulator

import sosctrl


def test_python_control_there_and_back():
    plant = control.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0, inputs="u", outputs=["x0", "x1"])
    problem = sosctrl.Problem.from_statespace(plant, inputs=[(-1, 1)], Q=np.eye(2), R=20, initial=[1, 1], horizon=5)
    solution = sosctrl.solve(problem, 6, form="compact")
    assert solution.lower_bound == pytest.approx(OPTIMA["lqr"], rel=1e-5)
    loop = control.interconnect([plant, solution.controller.to_control()], inplist=[], outlist=["x0", "x1", "u"])
    response = control.input_output_response(loop, np.linspace(0, 5, 501), 0, [1, 1], solve_ivp_kwargs={"rtol": 1e-8})
    assert np.trapezoid([1, 1, 20] @ response.outputs**2, response.time) == pytest.approx(OPTIMA["lqr"], rel=1e-4)
    with pytest.raises(sosctrl.InputError, match="discrete"):
        sosctrl.Problem.from_statespace(control.c2d(plant, 0.1), inputs=[(-1, 1)], initial=[1, 1], horizon=5)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(
    ("name", "pieces", "law"),
    [
        ("pendulum", 3, "controller"),
        ("pendulum", 3, "value_controller"),
        ("brockett", 1, "controller"),
        ("discounted", 1, "controller"),
    ],
)
def test_the_c_function_is_the_same_law(solved, tmp_path, name, pieces, law):
    solution = solved(name, 4, form="compact", pieces=pieces, polish=False)
    controller = getattr(solution, law)
    (tmp_path / "law.c").write_text(controller.to_c("law"))
    flags = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "law.c", "-o", "law.so", "-lm"], cwd=tmp_path, check=True)
    function, rng = ctypes.CDLL(str(tmp_path / "law.so")).law, np.random.default_rng(0)
    for t in rng.uniform(0, min(solution.problem.horizon, 8), 200):
        x, u = rng.uniform(-1.5, 1.5, len(solution.problem.states)), np.zeros(len(solution.problem.inputs))
        function(ctypes.c_double(t), x.ctypes, u.ctypes)
        assert u == pytest.approx(controller(t, x), abs=1e-9)


def test_another_solver_reads_the_sdpa_file(tmp_path):
    problem = regulator(running_cost="100*(x^2 + u^2)")
    sosctrl.relax(problem, 4, form="compact", pieces=2).save_sdpa(tmp_path / "p.dat-s")
    _, count, _, sides, costs, *entries = (tmp_path / "p.dat-s").read_text().splitlines()
    F = [np.zeros((abs(int(side)), abs(int(side)), int(count) + 1)) for side in sides.split()]
    for entry in entries:
        k, block, i, j = map(int, entry.split()[:4])
        F[block - 1][i - 1, j - 1, k] = F[block - 1][j - 1, i - 1, k] = float(entry.split()[4])
    y = cp.Variable(int(count))
    point = cp.hstack([-1, y])
    cones = [cp.reshape(f.reshape(-1, f.shape[2]) @ point, f.shape[:2], order="C") >> 0 for f in F[:-1]]
    value = cp.Problem(
        cp.Minimize(np.array(costs.split(), float) @ y), [*cones, F[-1].diagonal().T @ point >= 0]
    ).solve("CLARABEL")
    assert value == pytest.approx(
        sosctrl.solve(problem, 4, form="compact", pieces=2, polish=False).dual_value, rel=1e-5
    )
