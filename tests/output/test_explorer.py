"""The explorer is used in Chromium, and its numbers are compared with Python's."""

import math

import numpy as np
import pytest
from browser import in_browser, needs_chromium
from networks import ball, gears, language
from problems import ROOT, regulator

import sosctrl
from sosctrl.output.explorer import packing


def place(readout, names):
    return readout.get("time", 0.0), [readout[f"state {name}"] for name in names]


def assert_is_pythons(readout, view, names, inputs, law, accuracy=1e-9):
    t, x = place(readout, names)
    close = {"rel": accuracy, "abs": accuracy}
    assert readout["value function"] == pytest.approx(view.v(t, x), **close)
    assert [readout[f"input {name}"] for name in inputs] == pytest.approx(law(t, x), **close)


@needs_chromium
def test_sliders_set_the_slice_and_the_rest_follows_the_trajectory(solved, tmp_path):
    solution, names = solved("dubins", 4, form="compact", pieces=2, region=0.15), ["x1", "x2", "theta"]
    probe = """const t = slide(0, 0.7), followed = pointAt(0.6, 0.3), theta = slide(3, 0.4), set = pointAt(0.6, 0.3);
        const shapes = $("plot").innerHTML;
        choose("law", "moments"); choose("across", "t"); choose("quantity", "omega"); $("follow3").click();
        return [t, theta, followed, set, pointAt(0.2, 0.6), legend(), shapes !== $("plot").innerHTML];"""
    page = solution.explore()
    t, theta, followed, held, turned, legend, redrawn = in_browser(page, 'choose("law", "value");' + probe, tmp_path)
    path = solution.trajectory
    assert followed["time"] == t and held["state theta"] == theta and redrawn
    for readout in (followed, turned):
        assert readout["state theta"] == pytest.approx(np.interp(readout["time"], path.time, path.states[2]))
    for readout, law in (
        (followed, solution.value_controller),
        (held, solution.value_controller),
        (turned, solution.controller),
    ):
        assert_is_pythons(readout, solution, names, ["V", "omega"], law)
        assert readout["HJB residual"] == pytest.approx(solution.slack(*place(readout, names)), abs=1e-9)
    assert {"best trajectory", "outside the region: only a bound"} <= set(legend)


@needs_chromium
@pytest.mark.parametrize("name", ["van_der_pol", "min_time", "obstacle", "discounted", "isoperimetric"])
def test_a_click_runs_the_closed_loop_as_python_does(solved, name, tmp_path):
    solution = solved(name, 4, form="compact")
    names, inputs = ([str(symbol) for symbol in group] for group in (solution.problem.states, solution.problem.inputs))
    probe = 'if ($("law")) choose("law", "moments"); return clickAt(0.001, 0.55);'
    clicked = in_browser(solution.explore("t", names[0]), probe, tmp_path)
    assert_is_pythons(clicked, solution, names, inputs, solution.controller)
    run = solution.simulate(place(clicked, names)[1])
    assert float(clicked["cost"]) == pytest.approx(run.cost, rel=0.02)


@needs_chromium
def test_the_colours_are_where_their_values_are(tmp_path):
    """v = tanh(1 - t) x^2, so each band of colour holds the points above one level."""
    probe = """const bands = [...document.querySelectorAll("#plot g[clip-path] path:not([class])")];
        const frame = document.querySelector("#frame path").getBBox();
        return [[0.1, 0.2], [0.1, 0.5], [0.1, 0.8], [0.5, 0.8], [0.8, 0.3], [0.3, 0.9]].map(([a, b]) => {
          const place = new DOMPoint(frame.x + a * frame.width, frame.y + (1 - b) * frame.height);
          return [pointAt(a, b), bands.filter((band) => band.isPointInFill(place)).length];
        });"""
    found = in_browser(sosctrl.solve(regulator(), 8, form="compact", region="box").explore(), probe, tmp_path)
    truth = [math.tanh(1 - readout["time"]) * readout["state x"] ** 2 for readout, _ in found]
    bands = np.array([count for _, count in found])[np.argsort(truth)]
    assert (np.diff(bands) >= 0).all() and len(set(bands)) >= 4


@needs_chromium
def test_tiles_gains_and_single_precision(monkeypatch, tmp_path):
    monkeypatch.setattr(packing, "_MOST_DOUBLES", 0)
    monkeypatch.setattr("sosctrl.search.region_programs._BOX_LEVELS", [(4, 2)])
    monkeypatch.setattr("sosctrl.attempts.region.LAWS", ())
    problem = regulator(initial=[0.3], running_cost="-(x^2 - 1)^2 - u^2", maximise=True)
    solution = sosctrl.refine(problem, 0.01, region="box")
    assert len(solution.certificate.values) > 1
    probe = 'choose("law", "value"); return [0.1, 0.3, 0.5, 0.7, 0.9].map((up) => pointAt(0.3, up));'
    for readout in in_browser(solution.explore(), probe, tmp_path):
        assert_is_pythons(readout, solution, ["x"], ["u"], solution.value_controller, 1e-4)
        assert readout["value function"] < 0.01


@needs_chromium
def test_an_algebraic_variable_is_solved_for_in_a_run(tmp_path):
    solution = sosctrl.solve(language("algebraic"), 6)
    clicked = in_browser(solution.explore(), "return clickAt(0.001, 0.4);", tmp_path)
    assert float(clicked["cost"]) == pytest.approx(solution.simulate([clicked["state x"]]).cost, rel=0.01)


@pytest.mark.long
@needs_chromium
@pytest.mark.parametrize("problem", [gears, lambda: ball(2, max_transitions=1)])
def test_a_run_goes_through_the_modes(problem, tmp_path):
    solution = sosctrl.solve(problem(), 2)
    first = solution.trajectory.modes[0].mode
    names = solution.mode(first).trajectory.state_names
    probe = 'if ($("law")) choose("law", "moments"); return clickAt(0.001, 0.5);'
    clicked = in_browser(solution.explore("t", names[-1]), probe, tmp_path)
    t, x = place(clicked, names)
    assert clicked["value function"] == pytest.approx(solution.mode(first).v(t, x))
    run = solution.simulate(x)
    assert len(run.modes) > 1 and ", ".join(visit.mode for visit in run.modes) in clicked["text"]
    assert float(clicked["cost"]) == pytest.approx(run.cost, rel=0.02)


@needs_chromium
def test_a_guarantee_shows_its_ceiling_only_in_its_region(tmp_path):
    found = sosctrl.load_guarantee(ROOT / "tests" / "formats" / "3" / "guarantee.json")
    names, (u,) = list(map(str, found.problem.states)), found.problem.inputs
    probe = "return [legend(), ...[0.02, 0.3, 0.5, 0.6, 0.7, 0.8, 0.98].map((up) => clickAt(0.2, up))];"
    legend, *clicks = in_browser(found.explore("t", names[0]), probe, tmp_path)
    covered = [bool(found.covers(*place(clicked, names))) for clicked in clicks]
    assert "region of attraction" in legend and set(covered) == {False, True}
    for clicked, is_covered in zip(clicks, covered):
        assert clicked[f"input {u}"] == pytest.approx(found.law(*place(clicked, names))[0])
        assert clicked["proved cost"] == (pytest.approx(found.cost(*place(clicked, names))) if is_covered else None)
        assert not is_covered or float(clicked["cost"]) <= clicked["proved cost"]
    with pytest.raises(sosctrl.InputError, match="another plant"):
        sosctrl.solve(sosctrl.example("min_time"), 2).explore(guarantee=found)


def test_the_page_is_saved_and_shown_in_a_notebook(solved, tmp_path):
    solution = solved("min_time", 4, form="compact")
    page = solution.explore(at={"t": 0.5})
    page.save(tmp_path / "v.html")
    assert (tmp_path / "v.html").read_text(encoding="utf-8") == page and len(repr(page)) < 100
    assert page._repr_html_().count("<") == 4 and 'sandbox="allow-scripts"' in page._repr_html_()
    for arguments, cause in (
        ({"x": "speed"}, "neither time nor"),
        ({"at": {"t": "soon"}}, "a number"),
        ({"mode": "a"}, "no modes"),
    ):
        with pytest.raises(sosctrl.InputError, match=cause):
            solution.explore(**arguments)


@needs_chromium
def test_a_value_function_that_rests_on_assumptions_says_so(solved, tmp_path):
    unbounded = regulator(states={}, inputs={"u": (-math.inf, math.inf)}, running_cost="u^2 - x^4/100")
    conditional = sosctrl.refine(unbounded, region=0)
    assert conditional.lower_bound is None and conditional.conditional_bound is not None
    for solution in (conditional, solved("min_time", 4, form="compact")):
        caption = in_browser(solution.explore(), 'return $("caption").textContent;', tmp_path)
        assert ("assumptions" in caption) == (solution is conditional)
