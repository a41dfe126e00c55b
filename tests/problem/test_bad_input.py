import math

import numpy as np
import pytest
import sympy as sp
from problems import REGULATOR_FILE, regulator

import sosctrl
from sosctrl.problem.problem import definition_of

MISTAKES = [
    ("[dynamics]", "[dynamcs]", "did you mean 'dynamics'"),
    ("running =", "runing =", "[cost]: unknown key 'runing'; did you mean 'running'"),
    ("[time]\n", "", "'horizon'; it belongs under [time]"),
    ("x^2 + u^2", "X^2 + u^2", "[cost] running: unknown name 'X'"),
    ("x^2 + u^2", "x u", "write * between factors"),
    ("x^2 + u^2", "1/2x", "write * between factors"),
    ("x^2 + u^2", "0,5*x", "decimals with a point"),
    ("x^2 + u^2", "(x + 1", "ends too early"),
    ("x^2 + u^2", "x/0", "zero divisor"),
    ("x^2 + u^2", "sqrt(-1)*x", "not a finite real number"),
    ("x^2 + u^2", "e^x", "write exp(...)"),
    ("x^2 + u^2", "max(x)", "from two terms"),
    ("x^2 + u^2", "max(x, 0,5)", "two readings"),
    ("x^2 + u^2", "sin(x, u)", "unexpected ','"),
    ("x^2 + u^2", "(-2)^x", "base must be above zero"),
    ("x^2 + u^2", "sqrt(-x)", "[initial]: lies outside the domain of sqrt"),
    ("x^2 + u^2", "floor(x)", "unknown function 'floor'"),
    ("x^2 + u^2", "__import__('os').getcwd()", "unknown function"),
    ('running = "x^2 + u^2"', 'terminal = "u"', "[cost] terminal: the input u"),
    ("x = [-2, 2]", "x = [-2, 2]\ny = [0, 1]", "[dynamics] y: this state has no dynamics"),
    ('x = "u"', 'x = "u"\ny = "x"', "[initial] y: this state has no start"),
    ('x = "u"', "x = u", "put a formula in quotes"),
    ('x = "u"', "x = “u”", "straight quotes"),
    ('x = "u"', 'x = "u"\nx = "1"', "once"),
    ("x = [-2, 2]", "x = [2, -2]", "[states] x: the bounds [2, -2] are reversed"),
    ("x = [-2, 2]", "x = [nan, 2]", "[states] x: 'nan' is not a finite number"),
    ("[-2.5, 2.5]", "[-2,5, 2,5]", "not a comma"),
    ("[-2.5, 2.5]", "[-2.5; 2.5]", "with commas"),
    ("u = [", "t = [0, 1]\nu = [", "reserved"),
    ("u = [", "x = [0, 1]\nu = [", "already declared"),
    ("\nx = 1", "\nx = 3", "[initial] x: 3 lies outside the bounds"),
    ("\nx = 1", "\nx = 0,5", "decimals with a point"),
    ("\nx = 1", "", "[initial] x: this state has no start"),
    ("\nx = 1", "\nx = true", "[initial] x: expected"),
    ("\nx = 1", "\nx = { uniform = [0, 3] }", "reaches outside"),
    ("\nx = 1", "\nx = { normal = [0, 1] }", "unknown key 'normal'"),
    ("\nx = 1", "\nx = { points = [0, 1], weights = [1] }", "same length"),
    ("\nx = 1", "\nx = 1\n[target]\nx = [5, 6]", "[target] x:"),
    ("\nx = 1", '\nx = 1\n[constraints]\npath = ["x <= 0"]', "[initial]: lies outside the state set"),
    ("\nx = 1", '\nx = 1\n[constraints]\npath = ["x < 2"]', "<=, >= or =="),
    ("\nx = 1", '\nx = 1\n[constraints]\npath = ["x"]', "is not a relation"),
    ("\nx = 1", "\nx = 1\n[approximation]\nabout = { x = 1 }", "no effect without taylor"),
    ("horizon = 1", "horizon = 0", "[time] horizon: must be greater than zero"),
    ("horizon = 1", "horizon = -1", "[time] horizon: must be greater than zero"),
    ("horizon = 1", "horizon = inf\n[target]\nx = 0", "make it finite or free"),
    ("horizon = 1", "horizon = inf\ndiscount = 1\n[target]\nx = 0", "not supported with a target"),
    (
        "horizon = 1",
        'horizon = 1\ndiscount = 1\n[constraints]\nintegral = ["u <= 1"]',
        "not supported together",
    ),
    ("horizon = 1", "horizon = 1\nHorizon = 2", "given twice"),
    ("name =", "My problem\nname =", "start a title or a remark with #"),
    ("name =", "version = 4\nname =", "this release reads version"),
]


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES)
def test_a_mistake_names_the_file_the_key_and_the_fix(cli, tmp_path, old, new, message):
    path = tmp_path / "mine.toml"
    path.write_text(REGULATOR_FILE.replace(old, new), encoding="utf-8")
    status, out, err = cli("solve", path)
    assert (status, out) == (2, "")
    assert "mine.toml" in err and message in err


SAME = {
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page in a comment": lambda text: ("# Größe ±1\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "unicode minus": lambda text: text.replace("-", "−").encode(),
    "superscripts": lambda text: text.replace("^2", "²").encode(),
    "implicit product": lambda text: text.replace("x^2", "2x**2 − x·x").encode(),
    "strings": lambda text: text.replace("[-2.5, 2.5]", '["-5/2", " 25e-1 "]').encode(),
    "letter case": lambda text: text.replace("[time]", "[Time]").replace("horizon", "HORIZON").encode(),
}


@pytest.mark.parametrize("way", SAME)
def test_files_as_people_save_them(tmp_path, way):
    (tmp_path / "clean.toml").write_text(REGULATOR_FILE)
    (tmp_path / "other.toml").write_bytes(SAME[way](REGULATOR_FILE))
    assert sosctrl.load(tmp_path / "other.toml") == sosctrl.load(tmp_path / "clean.toml")


@pytest.mark.parametrize("name", ["θ", "lambda", "S", "E", "I", "gamma", "sin"])
def test_any_name_is_a_plain_name(tmp_path, name):
    path = tmp_path / "named.toml"
    path.write_text(REGULATOR_FILE.replace("x", name), encoding="utf-8")
    problem = sosctrl.load(path)
    assert problem.states == (sp.Symbol(name),)
    assert sosctrl.solve(problem, 4, polish=False).lower_bound == pytest.approx(math.tanh(1), rel=1e-2)


def test_a_decimal_is_exact_and_a_problem_survives_saving(tmp_path):
    problem = regulator(initial={"x": 0.3}, running_cost=0.1 * sp.Symbol("x") + sp.E, name='a "b"\n')
    assert definition_of(problem).statement.starts[0].ranges[0][0] == sp.Rational(3, 10)
    assert definition_of(problem).statement.running_cost == sp.Symbol("x") / 10 + sp.E
    for own in (problem, *map(sosctrl.example, sosctrl.examples())):
        own.save(tmp_path / "saved.toml")
        assert sosctrl.load(tmp_path / "saved.toml") == own


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": {"x": np.nan}}, "not a finite number"),
        ({"initial": [1, 2]}, "1 values in the order"),
        ({"running_cost": lambda x: x}, "cannot use"),
        ({"running_cost": sp.Symbol("k")}, "unknown name 'k'"),
        ({"running_cost": 1j}, "cannot use"),
        ({"states": {"y": (0, 1)}}, "no dynamics"),
        ({"path_constraints": [sp.Symbol("x") == 1]}, "sympy.Eq"),
        ({"path_constraints": [sp.Symbol("x") > 1]}, "closed relation"),
        (
            {"dynamics": {(p := sp.Symbol("x", positive=True)): "u"}, "path_constraints": [p >= 0]},
            "decided it",
        ),
        ({"dynamics": {sp.Symbol("x", real=True): sp.Symbol("x")}}, "two different symbols"),
    ],
)
def test_python_mistakes_are_one_family(changes, message):
    with pytest.raises(sosctrl.SosctrlError, match=message):
        regulator(**changes)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--degree", 5], "odd"),
        (["--degree", 2], "the least that works is 4"),
        (["--degree", -2], "the least that works is 4"),
        (["--degree", "six"], "invalid int"),
        (["--degree", 1000], "limit"),
        (["--pieces", 0], "pieces"),
        (["--pieces", "3,2"], "must increase"),
        (["--form", "short"], "compact"),
        (["--time-limit", "nan"], "greater than zero"),
    ],
)
def test_a_bad_option_is_refused(cli, flags, message):
    status, out, err = cli("solve", "double_well", "--json", *flags)
    assert status == 2 and message in err and message in out["message"]
