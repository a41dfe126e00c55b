"""Steps on several cores give what they give on one."""

import functools
import os
import sys
import threading
import time
from dataclasses import replace

import psutil
import pytest

import sosctrl
from sosctrl import clock, forks, meter
from sosctrl.certificate import claims
from sosctrl.certificate.format import encode
from sosctrl.native import compiled
from sosctrl.output import pictures
from sosctrl.solution.solution import findings_of

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="steps are forked only on Linux")
PARENT = os.getpid()


@pytest.fixture(autouse=True)
def as_if_alone(monkeypatch):
    """The test runner has a thread of its own, which holds nothing that these steps need."""
    monkeypatch.setattr(threading, "active_count", lambda: 1)


def outcome(step, cores):
    with clock.job(100), forks.using(cores):
        return list(forks.side_by_side(step, range(5))), meter.spent()


def test_the_results_their_order_and_the_work_are_the_same():
    def step(k):
        meter.charge_work(k)
        return k * k, os.getpid()

    (alone, work), (shared, shared_work) = outcome(step, 1), outcome(step, 3)
    assert [square for square, _ in shared] == [square for square, _ in alone] == [0, 1, 4, 9, 16]
    assert work == shared_work == 10 and (len(dict(map(reversed, alone))), len(dict(map(reversed, shared)))) == (1, 3)


def test_uneven_steps_go_to_whichever_process_is_free(tmp_path):
    def step(k):
        meter.charge_work(0.1 * k)
        (tmp_path / str(k)).touch()
        while k == 0 and not (tmp_path / "4").exists():  # it lasts until the other process has begun all the rest
            clock.check()
        return k, os.getpid()

    with clock.job(60), forks.using(2):
        places, processes = zip(*forks.side_by_side(step, range(5), uneven=True))
        assert places == (0, 1, 2, 3, 4) and meter.spent() == pytest.approx(1)
        assert len({PARENT, *processes}) == 3 and len(set(processes[1:])) == 1
        assert list(forks.side_by_side(lambda k: k, range(300), uneven=True)) == list(range(300))
        dying = forks.side_by_side(lambda k: k if os.getpid() == PARENT else os._exit(1), range(5), uneven=True)
        assert list(dying) == list(range(5))


def test_a_process_that_dies_loses_nothing_and_an_error_is_raised_here():
    assert outcome(lambda k: k if os.getpid() == PARENT else os._exit(1), 2)[0] == [0, 1, 2, 3, 4]
    with pytest.raises(ZeroDivisionError):
        outcome(lambda k: 1 / (k - 4), 2)


def test_no_process_outlives_a_loop_that_is_left_early():
    before = set(psutil.Process().children())
    with forks.using(2):
        steps = forks.side_by_side(lambda k: k and threading.Event().wait(), [0, 1])
        assert next(steps) == 0 and set(psutil.Process().children()) > before
        steps.close()
    assert set(psutil.Process().children()) <= before


def test_a_step_is_cut_short_where_it_would_be_on_one_core():
    def step(_):
        done = min(3.0, meter.left_in_block())
        meter.charge_work(done)
        return done

    for cores in (1, 2, 3):
        with clock.job(100), forks.using(cores), meter.block(10):
            assert list(forks.side_by_side(step, range(5))) == [3, 3, 3, 1, 0]


@pytest.mark.parametrize("cores", [1, 2])
def test_a_step_that_is_begun_ahead_runs_elsewhere_only_with_a_core_for_it(cores):
    with forks.using(cores), forks.begun(os.getpid) as collected:
        assert (collected() == PARENT) == (cores == 1) and collected() == collected()
    with forks.using(cores), forks.begun(lambda: os.getpid() == PARENT or os._exit(1)) as collected:
        assert collected() is True


def test_the_kernels_are_compiled_elsewhere_and_a_wait_that_is_cut_short_loses_nothing(monkeypatch, tmp_path):
    code = compiled._machine_code()

    def elsewhere():
        assert os.getpid() != PARENT
        while not (tmp_path / "go").exists():
            time.sleep(0.01)
        return code

    monkeypatch.setattr(compiled, "_machine_code", elsewhere)
    monkeypatch.setattr(compiled, "_compile_once", functools.cache(compiled._compile_once.__wrapped__))
    with forks.using(2), compiled.compiling_ahead():
        with meter.block(-1), pytest.raises(clock.Expired):
            compiled.compiled()
        assert compiled.why_not_compiled() is None
        (tmp_path / "go").touch()
        assert all(compiled.compiled().kernels.values())


def test_nothing_is_forked_beside_another_thread(monkeypatch):
    monkeypatch.setattr(threading, "active_count", lambda: 2)
    assert set(outcome(lambda _: os.getpid(), 2)[0]) == {PARENT}


def test_a_proof_is_checked_to_the_same_bound_on_two_cores_and_a_forged_one_is_refused(monkeypatch):
    monkeypatch.setattr(claims, "_WORTH_A_PROCESS", 0)
    data = encode(sosctrl.solve(sosctrl.example("min_time"), degree=4, form="compact", pieces=2).certificate)
    alone = sosctrl.verify(data)
    with forks.using(2):
        assert alone.valid and sosctrl.verify(data).lower_bound == alone.lower_bound
        del data["theorem"]["steps"][-1]["witness"]["proofs"]["running 1"]  # which falls to the other process
        assert not sosctrl.verify(data).valid


def test_the_pictures_that_are_drawn_ahead_are_those_of_the_report(monkeypatch):
    found = findings_of(sosctrl.refine(sosctrl.example("van_der_pol"), region=0))
    usual = {heading: draw() for heading, draw in pictures.bracket_sections(found)}
    with forks.using(2), pictures.report_to_follow():
        pictures.draw_ahead(found)
        monkeypatch.setattr(pictures, "image", lambda *_, **__: "drawn here")
        assert len(usual) == 2 and {heading: draw() for heading, draw in pictures.bracket_sections(found)} == usual
        other = replace(found, history=found.history[:1])
        assert [draw() for _, draw in pictures.bracket_sections(other)] == ["drawn here"]


@pytest.mark.parametrize("cores", [1, 2])
def test_a_picture_that_fails_ahead_costs_no_other(monkeypatch, cores):
    found = findings_of(sosctrl.refine(sosctrl.example("van_der_pol"), region=0))
    monkeypatch.setattr(pictures, "plot_history", lambda *_, **__: 1 / 0)
    with forks.using(cores), pictures.report_to_follow():
        pictures.draw_ahead(found)
        (_, trajectory), (_, history) = pictures.bracket_sections(found)
        assert trajectory().startswith("<img")
        with pytest.raises(ZeroDivisionError):
            history()
