import ctypes
import re
import shutil
import subprocess

import control
import cvxpy as cp
import numpy as np
import pytest
from compiling import assert_same_in_c, compiled
from networks import gears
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
    problem = solution.problem
    assert_same_in_c(
        getattr(solution, law), tmp_path, min(problem.horizon, 8), len(problem.states), len(problem.inputs)
    )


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


@pytest.mark.skipif(not shutil.which("sdpa"), reason="needs the program sdpa")
@pytest.mark.parametrize("name", ["lqr", "double_well", "fuller", "van_der_pol"])
def test_sdpa_solves_the_file_at_its_defaults(solved, tmp_path, name):
    sosctrl.relax(sosctrl.example(name), 4, form="compact").save_sdpa(tmp_path / "p.dat-s")
    output = subprocess.run(["sdpa", "p.dat-s", "p.out"], cwd=tmp_path, capture_output=True, text=True).stdout
    assert re.search(r"phase.value\s*=\s*pd(OPT|FEAS)", output)
    value = float(re.search(r"objValDual\s*=\s*(\S+)", output)[1])
    assert value == pytest.approx(solved(name, 4, form="compact", polish=False).dual_value, rel=1e-3)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(
    ("changes", "law"),
    [
        ({"dynamics": {"x": "exp(-x)*u - sqrt(x)"}}, "controller"),
        ({"dynamics": {"x": "u - abs(x)"}, "states": {}, "inputs": {"u": ("-inf", "inf")}}, "value_controller"),
        ({"dynamics": {"x": "cos(u)"}, "running_cost": "x^2 + sin(u)", "inputs": {"u": (0, 5)}}, "controller"),
    ],
)
def test_c_follows_functions_headings_and_open_inputs(tmp_path, changes, law):
    controller = getattr(sosctrl.solve(regulator(**changes), 4, pieces=2, polish=False), law)
    assert_same_in_c(controller, tmp_path, 1, 1, 1)


@pytest.mark.parametrize("name", ["double", "sin", "y1", "expf", "main", "NAN", "_Bool", "printf", "2x", None])
def test_a_name_that_would_not_compile_is_refused(solved, name):
    with pytest.raises(sosctrl.InputError, match="name"):
        solved("discounted", 4).controller.to_c(name)


def test_python_controls_own_labels_connect(tmp_path):
    plant = control.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0, outputs=["x[0]", "x[1]"])
    options = {"inputs": {"u[0]": (-1, 1)}, "running_cost": "x[0]^2 + x[1]^2 + 20u[0]^2", "horizon": 5}
    problem = sosctrl.Problem.from_statespace(plant, initial={"x[0]": 1, "x[1]": 1}, **options)
    sosctrl.solve(problem, 6, form="compact", polish=False).save(tmp_path / "s.json")
    law = sosctrl.load_solution(tmp_path / "s.json").controller
    for own in (plant, control.c2d(plant, 0.01)):
        loop = control.interconnect([own, law.to_control()], inplist=[], outlist=["x[0]", "x[1]", "u[0]"])
        response = control.input_output_response(loop, np.linspace(0, 5, 501), 0, [1, 1])
        assert np.trapezoid([1, 1, 20] @ response.outputs**2, response.time) == pytest.approx(OPTIMA["lqr"], rel=1e-2)
    assert law.to_control(inputs=["y[0]", "y[1]"]).input_labels == ["y[0]", "y[1]"]


def test_a_dotted_name_becomes_a_signal():
    problem = sosctrl.Problem(dynamics={"cart.x": "u"}, inputs={"u": (-1, 1)}, initial=[1], horizon=1)
    assert sosctrl.solve(problem, 2, polish=False).controller.to_control().input_labels == ["cart_x"]


def test_names_stay_text_in_a_spreadsheet_and_are_read_back(tmp_path):
    problem = sosctrl.Problem(dynamics={"=1+2": "`@SUM(1,2)`"}, inputs={"@SUM(1,2)": (-1, 1)}, initial=[1], horizon=1)
    solution = sosctrl.solve(problem, 2)
    solution.trajectory.save(tmp_path / "run.csv")
    assert (tmp_path / "run.csv").read_text().startswith("t,'=1+2,\"'@SUM(1,2)\"\n")
    assert sosctrl.assess(solution, tmp_path / "run.csv").admissible


@pytest.mark.parametrize(
    "text", ["t,u\ns,m/s\n0,-1\n1,0\n", 't,u,remark\n0,-1,"two\n0.5,9\nlines"\n1,0,\n', "t;u\n[s];[-]\n0;-1\n1;0\n"]
)
def test_a_table_with_units_or_a_long_remark(tmp_path, text):
    (tmp_path / "run.csv").write_text(text)
    known = sosctrl.solve(regulator(), 2, polish=False)
    assert sosctrl.assess(known, tmp_path / "run.csv").cost == pytest.approx(
        sosctrl.assess(known, [0, 1], [-1, 0]).cost
    )


@pytest.mark.parametrize(
    ("text", "message"), [("t,u\n#N/A,#N/A\n0,-1\n1,0\n", "line 2"), ('t,u,r\n0,-1,"open\n1,0,\n', "never closed")]
)
def test_a_broken_row_is_not_taken_for_either(tmp_path, text, message):
    (tmp_path / "run.csv").write_text(text)
    with pytest.raises(sosctrl.InputError, match=message):
        sosctrl.assess(regulator(), tmp_path / "run.csv")


@pytest.mark.skipif(not shutil.which("c++"), reason="no C++ compiler")
def test_a_law_with_abs_in_an_input_constraint_compiles_as_cpp(tmp_path):
    problem = regulator(path_constraints=["abs(u) + max(u, x) <= 2"])
    (tmp_path / "law.cpp").write_text(sosctrl.solve(problem, 2, polish=False).controller.to_c("law"))
    subprocess.run(["c++", "-Wall", "-Werror", "-Wnarrowing", "-c", "law.cpp"], cwd=tmp_path, check=True)


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_laws_of_all_modes_compile_to_one_function(tmp_path):
    law = sosctrl.solve(gears(), 4, pieces=2).controller
    function, u = compiled(law.to_c("law"), tmp_path).law, np.zeros(1)
    for mode, t, x in ((0, 0.3, [0.4, np.nan]), (1, 1.2, [np.nan, 1.9])):
        function(mode, ctypes.c_double(t), np.array(x).ctypes, u.ctypes)
        assert u == pytest.approx(law(t, x, mode), abs=1e-9)
    function(2, ctypes.c_double(0), np.zeros(2).ctypes, u.ctypes)
    assert np.isnan(u).all() and "LAW_FAST" in law.to_c("law")
