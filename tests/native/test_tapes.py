"""Recorded linear algebra, against NumPy's."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from problems import regulator

import sosctrl
from sosctrl import clock, meter
from sosctrl.native import dense
from sosctrl.native.storage import matrices
from sosctrl.native.tape import Tape
from sosctrl.native.team import Team
from sosctrl.solvers.structured import loop
from sosctrl.solvers.structured.blocks import Blocks
from sosctrl.solvers.structured.free import FreeSystem
from sosctrl.solvers.structured.sampled import Sampled
from sosctrl.sos.cholesky import BlockMatrix


@pytest.fixture
def team():
    with Team(3, 40_000) as own:
        yield own


@pytest.mark.parametrize("side", [1, 130, 421, 1200])
def test_cholesky_and_division(side, team):
    rng = np.random.default_rng(side)
    A = rng.normal(size=(side, side))
    M, B = A @ A.T + side * np.eye(side), rng.normal(size=(5, side))
    L, T = matrices([M.shape, B.shape])
    tape, failures = Tape(team), np.zeros(len(dense.panels_of(side)), dtype=np.int64)
    tape.task(dense.factor_by_panels(tape, L, failures, tape.task))
    dense.divide(tape, T, L)
    L[:], L[-1, -1] = M, -1
    tape.run()
    assert failures.any()
    L[:], T[:] = M, B
    tape.run()
    assert not failures.any()
    np.testing.assert_allclose(np.tril(L), np.linalg.cholesky(M), atol=1e-10)
    np.testing.assert_allclose(T @ np.tril(L).T, B, atol=1e-10)


@pytest.mark.parametrize("rows", [1, 7, 8, 9, 43])
def test_the_elementwise_kernel_writes_only_its_view(rows, team):
    rng = np.random.default_rng(rows)
    whole, A, B = (np.asfortranarray(rng.normal(size=(rows + k, 5))) for k in (9, 0, 0))
    d, sums, expected = rng.normal(size=5), np.zeros(rows), whole.copy()
    tape = Tape(team)
    tape.task()
    dense.multiply(tape, whole[1 : rows + 1], A, B, by_column=d, add=True)
    dense.multiply(tape, sums, A, B, add=True)
    tape.run()
    expected[1 : rows + 1] += A * B * d
    np.testing.assert_allclose(whole, expected, atol=1e-14)
    np.testing.assert_allclose(sums, (A * B).sum(axis=1), atol=1e-14)


def test_stages_wait_scratch_is_private_and_owners_can_be_picked(team):
    rng, count = np.random.default_rng(0), 12
    first, second = matrices([(40, 40)] * count), matrices([(40, 40)] * count)
    for own in first:
        own[:] = np.linalg.qr(rng.normal(size=own.shape))[0]
    turn, expected, tape = first[0].copy(order="F"), np.array(first), Tape(team)
    (scratch,) = team.scratch((40, 40))
    for stage, (source, target) in enumerate([(first, second), (second, first)]):
        for k in range(count):
            tape.task(stage, k)
            dense.product(tape, scratch, turn, source[k - 1])
            dense.copy(tape, target[k], scratch)
    for _ in range(300):
        tape.run()
        expected = np.roll(turn @ (turn @ expected), 2, axis=0)
    np.testing.assert_allclose(first, expected, atol=1e-10)
    before = np.array(first)
    tape.run(owners=np.arange(count) < 2)
    assert (np.array(first) != before).any(axis=(1, 2)).tolist()[1:] == [True] + [False] * (count - 2)


def test_a_call_that_would_run_outside_its_arrays_is_refused(team):
    (A, B), tape = matrices([(4, 3), (3, 3)]), Tape(team)
    tape.task()
    for record in (
        lambda: dense.product(tape, B, A, B),
        lambda: dense.product(tape, np.zeros(4), A, np.zeros(2)),
        lambda: dense.copy(tape, np.zeros((4, 3)), A),
        lambda: dense.multiply(tape, A, A, np.zeros(3)),
        lambda: dense.multiply(tape, A, A.astype(np.float32)),
        lambda: dense.factor(tape, B, np.zeros(0, dtype=np.int64)),
        lambda: team.scratch((300, 300)),
    ):
        with pytest.raises(ValueError, match="shape"):
            record()


def test_evenly_spaced_tasks_follow_from_three_and_others_are_refused(team):
    rng, tape = np.random.default_rng(0), Tape(team)
    sources, targets = matrices([(5, 5)] * 9), matrices([(5, 5)] * 9)
    for source in sources:
        source[:] = rng.normal(size=source.shape)

    def record(k):
        tape.task(owner=k)
        dense.product(tape, targets[k], sources[k], sources[0])

    tape.for_each(range(9), record)
    tape.run(owners=np.arange(9) != 4)
    np.testing.assert_allclose(targets, [source @ sources[0] * (k != 4) for k, source in enumerate(sources)])
    tape = Tape(team)
    with pytest.raises(ValueError, match="evenly"):
        tape.for_each([0, 1, 2, 7], record)


def test_a_run_is_given_arrays_in_place_of_the_stand_ins(team):
    source, target = np.zeros(8), np.zeros(8)
    tape = Tape(team, target, source)
    tape.task()
    dense.copy(tape, target[4:, None], source[:4, None])
    for given in (np.arange(8.0), np.ones(8)):
        tape.run(out := np.zeros(8), given)
        assert out.tolist() == [0] * 4 + given[:4].tolist() and not target.any()
    with pytest.raises(ValueError, match="shape"):
        tape.run(np.zeros(7), np.zeros(8))


def test_a_tape_heeds_the_clock_and_no_thread_is_left():
    before = threading.active_count()
    with Team(3, 8) as team, clock.optional(-1):
        tape = Tape(team)
        tape.task()
        dense.copy(tape, target := np.zeros((1, 1)), np.ones((1, 1)))
        tape.run()
    assert (target[0, 0], threading.active_count()) == (0, before)


@pytest.mark.parametrize(("size", "across"), [(3, 1), (3, 5), (40, 3), (210, 1), (530, 1)])
def test_a_grid_of_blocks_is_solved_with_little_fill(size, across, team):
    rng, length = np.random.default_rng(0), 150 if size == 3 else 6
    places = np.arange(length * across).reshape(length, across)
    pairs = [*zip(places[:-1].ravel(), places[1:].ravel()), *zip(places[:, :-1].ravel(), places[:, 1:].ravel())]
    supports = [np.concatenate([size * k + np.arange(size) for k in pair]) for pair in pairs]
    terms = [rng.normal(size=(2 * size, 3 * size)) for _ in supports]
    matrix, right = BlockMatrix(np.repeat(places.ravel(), size), supports), rng.normal(size=places.size * size)
    system = FreeSystem(matrix, [np.asfortranarray(T[order]) for T, order in zip(terms, matrix.orders)], team)
    system.factor()
    solution, product = system.solve(right), np.zeros(len(right))
    for support, T in zip(supports, terms):
        product[support] += T @ (solution[support] @ T)
    assert sum(panel.diagonal.size + panel.below.size for panel in matrix.panels) < 0.6 * len(right) ** 2
    assert product == pytest.approx(right)


def programs(monkeypatch):
    seen, solve = [], loop.solve
    monkeypatch.setattr(loop, "solve", lambda *given: seen.append(given) or solve(*given))
    sosctrl.solve(regulator(), 8, form="compact", pieces=5, polish=False, certify=False)
    return solve, seen[0]


def test_the_least_eigenvalue_is_that_of_all_blocks(monkeypatch, team):
    _, (program, _) = programs(monkeypatch)
    blocks, rng = Blocks(Sampled(program, team)), np.random.default_rng(0)
    ones, spectrum = np.ones(blocks.sampled.order), rng.uniform(0.5, 2, blocks.sampled.order)
    blocks.scale(blocks.plus_diagonal(ones), ones, spectrum)
    roots = np.split(np.sqrt(spectrum), np.cumsum(blocks.sides))
    for size in (0.01, 0.05, 0.065, 1, 1, 1, 10):
        A = size * rng.normal(size=(blocks.sides**2).sum())
        for block in blocks.split(A):
            block += block.T
        least = min(np.linalg.eigvalsh(block / np.outer(r, r))[0] for block, r in zip(blocks.split(A), roots))
        assert blocks.least_eigenvalue(A, -0.9) == pytest.approx(min(least, -0.9))
    A[-1] = np.nan
    with pytest.raises(np.linalg.LinAlgError):
        blocks.least_eigenvalue(A, -0.9)
    with pytest.raises(np.linalg.LinAlgError):
        blocks.products_after(1.0, A, A)


def test_a_warm_start_saves_steps_and_one_that_fails_or_does_not_fit_costs_nothing(monkeypatch):
    solve, (program, settings) = programs(monkeypatch)

    def solved(start):
        steps = []
        result = solve(program, replace(settings, start=start, progress=steps.append))
        return result, len(steps)

    cold, steps = solved(None)
    warm, fewer = solved(start := cold.warm_start)
    assert fewer < steps and program.objective @ warm.z == pytest.approx(program.objective @ cold.z, rel=1e-4)
    for useless in (replace(start, sides=start.sides[1:]), replace(start, spectrum=start.spectrum * np.nan)):
        assert np.array_equal(solved(useless)[0].z, cold.z)


def test_the_number_of_threads_changes_no_digit(monkeypatch):
    solve, given = programs(monkeypatch)
    results = []
    for size in (1, 2, 4):
        monkeypatch.setattr(loop, "Team", lambda _, room, size=size: Team(size, room))
        with clock.job(100):
            results.append((solve(*given).z.tolist(), meter.spent()))
    assert results[0] == results[1] == results[2]
