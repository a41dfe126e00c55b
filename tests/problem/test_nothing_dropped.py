"""An entry of a file is used, refused or noted, and a number with two readings is refused."""

import json
import pickle

import pytest
from networks import gears
from problems import FAULTS, fault, regulator

import sosctrl
from sosctrl.problem.problem import definition_of, problem_from
from sosctrl.problem.spreadsheets import read_signal


def with_modes(**changes):
    modes = {"a": {"initial": {"x": 0}}, "b": {}}
    stated = {"dynamics": {"x": "u"}, "inputs": {"u": (-1, 1)}, "terminal_cost": "-x", "horizon": 2, "modes": modes}
    return sosctrl.Problem(**stated | {"transitions": [{"from": "a", "to": "b"}]} | changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fault("typo_bound"), r"\[states\] X: no mode has this state; did you mean 'x'"),
        (lambda: fault("mode_initial"), r"\[modes.fast\] constraints: initial holds only at the start"),
        (lambda: with_modes(initial={"junk": "nonsense +"}), r"\[initial\] junk: no mode has this state"),
        (lambda: gears(target={"Z": 3}), r"\[target\] Z: no mode has this state"),
    ],
)
def test_an_entry_that_no_mode_can_use_is_refused(make, message):
    with pytest.raises(sosctrl.InputError, match=message):
        make()


def test_a_stored_result_with_such_an_entry_still_opens_and_says_so():
    document = json.loads(json.dumps(definition_of(gears()).document))
    document["states"]["X"] = ["-1", "1"]
    solution = pickle.loads(pickle.dumps(sosctrl.solve(problem_from(document), 2, polish=False)))
    assert sosctrl.verify(solution.certificate) and "ignored. [states] X" in solution.notes[0]


@pytest.mark.parametrize(
    ("name", "note", "optimum"),
    [
        ("mode_drop", "lacks fuel", -4),
        ("mode_path", "x <= 1 does not hold there", -2),
        ("mode_terminal", "only in b", 0.5),
    ],
)
def test_what_a_mode_drops_gets_a_note_and_the_file_keeps_its_meaning(name, note, optimum):
    solution = sosctrl.solve(fault(name), 4, polish=False)
    assert any(note in text for text in solution.notes)
    assert solution.lower_bound == pytest.approx(optimum, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "note"),
    [
        ({"initial": {"x": 1}}, "x under [initial]"),
        ({"modes": {"a": {"initial": {"x": 0}, "cost": {"terminal": "x"}}, "b": {"target": {}}}}, "terminal cost of a"),
        ({"modes": {"a": {"initial": {"x": 0}, "dynamics": {"x": 1}}, "b": {"dynamics": {"x": 2}}}}, "[dynamics]"),
    ],
)
def test_so_does_a_default_that_every_mode_replaces(changes, note):
    assert any(note in text for text in definition_of(with_modes(**changes)).notes)


def test_a_problem_that_drops_nothing_gets_no_note():
    assert definition_of(with_modes()).notes == definition_of(gears()).notes == ()


def test_a_new_cost_that_no_mode_would_use_is_refused():
    modes = {"a": {"initial": {"x": 0}, "cost": {"running": "u^2"}}, "b": {"cost": {"running": "2*u^2"}}}
    with pytest.raises(sosctrl.InputError, match="every mode has its own"):
        with_modes(modes=modes).replace(running_cost="x^2")
    assert with_modes(modes=modes).replace(terminal_cost="x") != with_modes(modes=modes)


@pytest.mark.parametrize(
    "make",
    [
        lambda: with_modes(transitions=[{"from": "a", "to": "b", "guard": None, "reset": None, "cost": None}]),
        lambda: regulator(states={"x": None}, target={"x": None}),
        lambda: regulator(initial={"x": {"points": [0, 1], "weights": None}}),
        lambda: regulator(tables={"r": {"time": [0, 1], "values": [0, 1], "file": None}}, running_cost="r*u"),
    ],
)
def test_none_for_what_is_left_out_can_be_saved(make, tmp_path):
    make().save(tmp_path / "p.toml")
    assert sosctrl.load(tmp_path / "p.toml") == make()


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("x(t - 0.25)", "delays are not supported"),
        ("u(t-1) + x", "delays"),
        ("x(t)", "write just x"),
        ("x(0)", "initial"),
    ],
)
def test_a_delay_is_not_answered_as_a_missing_product(rate, message):
    with pytest.raises(sosctrl.InputError, match=message):
        regulator(dynamics={"x": rate})


def signal(tmp_path, text, name="r"):
    (tmp_path / "r.csv").write_text(text)
    return [list(map(float, column)) for column in read_signal(tmp_path / "r.csv", name, False)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ((FAULTS / "thousands.csv").read_text(), "line 2, column load: '1,200' has two readings"),
        ("t;r\n0;1.200\n1;950\n", "'1.200' has two readings, since the point may separate thousands"),
        ("t\tr\n0\t950\n1\t-1,200\n", "line 3"),
        ((FAULTS / "hourT.csv").read_text(), "T counts only as the first column"),
        ("T,hour\n-5,0\n10,12\n", "no other like it"),
        (",t,r\n0,5,0,1\n1,5,1,2\n", "no column name"),
    ],
)
def test_an_ambiguous_table_is_refused_with_the_cause(tmp_path, text, message):
    with pytest.raises(sosctrl.InputError, match=message):
        signal(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "t,r\n0,1.200\n2,950\n",
        "t;r\n0,0;1,200\n2;950\n",
        "t;r\n0;1.2000\n2;950\n",
        ",t,r\n0,0,1.2\n1,2,950\n",
        "Unnamed: 0,time,load\n0,0,1.2\n1,2,950\n",
        "t,T\n0,1.2\n2,950\n",
        "T [K],time\n1.2,0\n950,2\n",
        "T,load\n0,1.2\n2,950\n",
    ],
)
def test_a_table_with_one_reading_is_read(tmp_path, text):
    assert signal(tmp_path, text) == [[0, 2], [1.2, 950]]


def test_a_table_may_fall_short_of_the_horizon_by_rounding_only():
    def tracking(end):
        return regulator(horizon=2, running_cost="(u - r)^2 + r", tables={"r": {"time": [0, end], "values": [0, 1]}})

    assert sosctrl.solve(tracking(1.9999999999999998), 4).lower_bound == pytest.approx(1, abs=1e-4)
    with pytest.raises(sosctrl.InputError, match="1.9999"):
        tracking(1.9999)
