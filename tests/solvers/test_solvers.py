import functools

import numpy as np
import pytest
import sympy as sp
from problems import REGULATOR_OPTIMUM, regulator

import sosctrl
from sosctrl.native import compiled
from sosctrl.solvers import choice
from sosctrl.solvers.structured import loop

CASES = {
    "paper": (regulator(), {"degree": 4}),
    "compact pieces": (regulator(target={"x": 0.5}), {"degree": 4, "form": "compact", "pieces": [0.3]}),
    "free time": (
        regulator(running_cost="1 + u^2", target={"x": 0}, horizon=2, free_time=True),
        {"degree": 4, "pieces": 2, "form": "compact"},
    ),
    "circle": (regulator(running_cost="u^2 - cos(x)"), {"degree": 2, "form": "compact"}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("solver", ["clarabel", "sumofsquares"])
def test_the_back_ends_agree(case, solver):
    problem, options = CASES[case]
    own, other = (sosctrl.solve(problem, solver=name, polish=False, **options) for name in ("structured", solver))
    assert (other.solver, other.status) == (solver, "optimal")
    assert other.dual_value == pytest.approx(own.dual_value, rel=2e-5)
    assert other.primal_value == pytest.approx(own.primal_value, rel=2e-5)
    assert other.lower_bound == pytest.approx(own.lower_bound, rel=1e-4)
    assert other.moments["mu_T"].mass == pytest.approx(1, abs=1e-5)  # pins the sign of the multipliers
    for monomial in ("1", "t", "u", "u^2", "cos(x)" if case == "circle" else "x"):
        assert other.moments["mu"].integrate(monomial) == pytest.approx(own.moments["mu"].integrate(monomial), abs=5e-3)


def test_another_cvxpy_solver_by_name():
    solution = sosctrl.solve(regulator(), 4, solver="SCS", polish=False)
    assert solution.solver == "scs"
    assert 0.98 * REGULATOR_OPTIMUM < solution.lower_bound < REGULATOR_OPTIMUM
    with pytest.raises(sosctrl.InputError, match="did you mean 'clarabel'"):
        sosctrl.solve(regulator(), solver="clarabell")
    with pytest.raises(sosctrl.InputError, match="not an installed SDP solver"):
        sosctrl.solve(regulator(), solver="osqp")


def test_auto_asks_clarabel_when_the_structured_solver_fails(monkeypatch):
    def broken(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(loop, "solve", broken)
    assert sosctrl.solve(regulator(), 4, solver="structured").status == "failed"
    solution = sosctrl.solve(regulator(), 4)
    assert (solution.solver, solution.status) == ("clarabel", "optimal")


@pytest.mark.parametrize("name", ["van_der_pol", "obstacle"])
def test_a_system_that_cannot_compile_plays_the_tapes_from_python_and_says_so(monkeypatch, solved, name):
    def refused():
        raise OSError("cannot allocate executable memory")

    usual = solved(name, 4, polish=False)
    monkeypatch.setattr(compiled, "_compile", refused)
    monkeypatch.setattr(compiled, "_compile_once", functools.cache(compiled._compile_once.__wrapped__))
    solution = sosctrl.solve(sosctrl.example(name), 4, polish=False)
    assert (solution.solver, solution.status) == ("structured", usual.status)
    assert solution.lower_bound == pytest.approx(usual.lower_bound, rel=1e-4)
    assert any("cannot allocate executable memory" in note for note in solution.notes)
    assert sosctrl.refine(regulator(), region=0).gap <= 1e-3


def test_a_wrong_answer_is_not_believed(monkeypatch):
    honest = choice.run

    def boastful(*arguments):
        result = honest(*arguments)
        result.z[1:] *= 1.5
        return result

    monkeypatch.setattr(choice, "run", boastful)
    solution = sosctrl.solve(regulator(), 4, solver="structured")
    assert solution.status == "failed"
    assert solution.lower_bound <= REGULATOR_OPTIMUM < solution.dual_value


@pytest.mark.parametrize(("solver", "degree"), [("clarabel", 10), ("sumofsquares", 10), ("structured", 40)])
def test_too_large_a_program_is_refused_with_its_size(solver, degree):
    with pytest.raises(sosctrl.TooLargeError, match=r"largest block \d+.* GB .*try"):
        sosctrl.solve(sosctrl.example("dubins_taylor"), degree, solver=solver)


def test_the_sumofsquares_problem_can_be_extended():
    problem = regulator()
    program = sosctrl.relax(problem, 4).to_sumofsquares()
    (x,), t = problem.states, problem.time
    program.add_constraint(program.sp_to_picos(sp.expand(program.v.subs({t: 0, x: 1}))) <= 0.7)
    program.solve()
    assert program.value == pytest.approx(0.7, abs=1e-5)
    assert float(program.subs_with_sol(program.v.subs({t: 0, x: 1}))) == pytest.approx(0.7, abs=1e-5)


def test_a_solve_cut_short_still_proves_a_bound():
    solution = sosctrl.solve(regulator(), 6, time_limit=1e-9)
    assert solution.status == "limit"
    assert solution.lower_bound <= REGULATOR_OPTIMUM
    assert sosctrl.verify(solution.certificate)
