import re

import numpy as np
import pytest
from browser import in_browser, needs_chromium
from matplotlib import pyplot
from matplotlib.text import Text
from problems import regulator

import sosctrl

HOSTILE = "<img src=x onerror=document.title='run'>$\\frac{$"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_the_value_plot_is_labelled_and_shows_the_problem(solved):
    ax = solved("obstacle", 4, form="compact").plot_value()
    assert "lower bound" in ax.get_title() and (ax.get_xlabel(), ax.get_ylabel()) == ("$x$", "$y$")
    assert {"trajectory", "start", "target", "constraint"} <= {text.get_text() for text in ax.get_legend().get_texts()}


def test_the_colour_scale_ignores_the_plunge(solved):
    solution = solved("min_time", 6)
    ax = solution.plot_value()
    plunge = solution.v(0, np.meshgrid(np.linspace(*ax.get_xlim()), np.linspace(*ax.get_ylim()))).min()
    assert plunge < -5 and -1 < ax.collections[0].levels[0] < ax.collections[0].levels[-1] < 10


@pytest.mark.parametrize("name", ["min_time", "discounted", "brockett", "pendulum"])
def test_every_plot_draws_on_given_axes(solved, name):
    solution = solved(name, 4, form="compact", polish=False)
    figure, axes = pyplot.subplots(2, 2)
    assert solution.plot_value("t", solution.problem.states[-1], ax=axes[0, 0]).get_xlabel() == "$t$"
    assert solution.plot_slack(ax=axes[0, 1]) is axes[0, 1]
    assert solution.plot_controller(ax=axes[1, 0]).collections
    assert len(solution.simulate().plot(axes[1, 1]).lines) == len(solution.problem.states + solution.problem.inputs)
    assert solution.plot_value(surface=True).name == "3d"
    figure.canvas.draw()
    with pytest.raises(sosctrl.InputError, match="neither time nor a state"):
        solution.plot_value("speed")


def test_without_an_end_the_time_axis_is_that_of_the_run(solved):
    solution = solved("discounted", 4, form="compact", polish=False)
    assert solution.plot_value().get_xlim() == (0, solution.simulate().final_time)


def test_bounds_against_degree(solved):
    solutions = [solved("min_time", 6), solved("min_time", 4, polish=False)]
    ax = sosctrl.plot_bounds(solutions)
    assert list(ax.lines[1].get_ydata()) == [solutions[1].lower_bound, solutions[0].lower_bound]


@pytest.fixture(scope="module")
def hostile():
    name = f"`{HOSTILE}`"
    problem = regulator(name=HOSTILE, dynamics={HOSTILE: "u"}, states={}, initial=[1], running_cost=f"{name}^2 + u^2")
    return sosctrl.solve(problem, 4)


def test_jupyter_displays_keep_text_as_text(hostile):
    assert "<math>" in hostile.problem._repr_html_() and "<img" not in hostile.problem._repr_html_()
    assert "lower bound" in hostile._repr_html_()


@needs_chromium
def test_the_report_works_offline_in_a_browser(hostile, tmp_path):
    hostile.write(tmp_path)
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert not re.search(r"""(src|href)=["'](?!data:)""", html)
    probe = """return [[...document.images].map(image => image.naturalWidth > 0), pointAt(0.5, 0.5), document.title,
        document.querySelector("math").getBoundingClientRect().width > 0, $("plot").textContent];"""
    drawn, readout, title, has_formulas, labels = in_browser(html, probe, tmp_path)
    assert drawn == [True] and has_formulas and title == HOSTILE and HOSTILE in labels
    assert readout["value function"] == pytest.approx(hostile.v(readout["time"], readout[f"state {HOSTILE}"]))


def test_a_state_called_v_is_the_only_v_in_a_picture():
    solution = sosctrl.solve(regulator(dynamics={"v": "u"}, states={}, initial=[1], running_cost="v^2 + u^2"), 4)
    for ax in (solution.plot_value(), solution.plot_slack(), solution.plot_value(surface=True)):
        texts = [text.get_text() for text in ax.figure.findobj(Text)]
        assert [text for text in texts if re.search(r"\bv\b", text)] == ["$v$"] == [ax.get_ylabel()]


def test_a_value_and_an_input_that_stay_constant_on_the_trajectory_get_a_usable_scale():
    """v = x - (1 - t) is -1 all along the best trajectory, and u is -1."""
    problem = sosctrl.Problem(
        dynamics={"x": "u"}, states={"x": (-2, 2)}, inputs={"u": (-1, 1)}, initial=[0], terminal_cost="x", horizon=1
    )
    solution = sosctrl.solve(problem, 4, form="compact")
    assert np.ptp(solution.plot_value().collections[0].levels) > 0.5
    assert np.ptp(solution.trajectory.plot()[1].get_ylim()) > 0.01
