"""Each kernel and its twin against NumPy, at every kind of edge, and with nothing touched outside its matrices."""

import numpy as np
import pytest

from sosctrl.native import compiled, dense, interpreted
from sosctrl.native import team as teams
from sosctrl.native.tape import Tape

SIZES = [*range(1, 15), 17, 23, 24, 25, 50]
MARGIN = 5


class Bench:
    """Its matrices lie amid NaN, which spreads if it is read, and must be there still after a run."""

    def __init__(self, team):
        self.team, self.random, self.frames = team, np.random.default_rng(0), []

    def matrix(self, values):
        frame = np.full(np.add(values.shape, 2 * MARGIN), np.nan, order="F")
        inside = (slice(MARGIN, -MARGIN),) * values.ndim
        frame[inside] = values
        self.frames.append((frame, inside))
        return frame[inside]

    def normal(self, *shape):
        return self.matrix(self.random.normal(size=shape))

    def symmetric(self, side):
        values = self.random.normal(size=(side, side))
        return self.matrix(values + values.T)

    def room(self, side):
        return self.matrix(np.zeros(dense.eigen_room(side)))

    def run(self, operation, *arguments, **options):
        tape = Tape(self.team)
        tape.task()
        operation(tape, *arguments, **options)
        tape.run()
        for frame, inside in self.frames:
            assert np.isnan(frame).sum() - np.isnan(frame[inside]).sum() == frame.size - frame[inside].size
        self.frames.clear()


@pytest.fixture(params=["compiled", "interpreted"])
def bench(request, monkeypatch):
    if request.param == "interpreted":
        monkeypatch.setattr(teams, "compiled", lambda: None)
    else:
        assert compiled.compiled()
    return Bench(teams.Team(1, 64))


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-11 * np.abs(expected).max(), rtol=0, equal_nan=False)


def test_each_kernel_has_a_twin():
    assert sorted(kernel.name for kernel in compiled.KERNELS) == sorted(interpreted.NAMES)


def test_products(bench):
    for rows, columns, depth in [*((m, n, 3) for m in SIZES for n in (1, 3, 4, 9)), (30, 130, 120)]:
        for add, transposed in ((0, False), (1, True), (-1, False)):
            A, C = bench.normal(rows, depth), bench.normal(rows, columns)
            B = bench.normal(columns, depth).T if transposed else bench.normal(depth, columns)
            expected = C + add * A @ B if add else A @ B
            C *= 1 if add else np.nan
            bench.run(dense.product, C, A, B, add)
            close(C, expected)


def test_symmetric_products(bench):
    for rows in (*SIZES, 120):
        for side in (1, 2, 5, 12, 14, 100):
            Q, C = bench.normal(rows, side), bench.normal(rows, rows)
            expected = C - Q @ Q.T
            bench.run(dense.add_square, C, Q, -1)
            close(np.tril(C), np.tril(expected))
            Q, D, out = bench.normal(rows, side), bench.symmetric(side), bench.normal(rows)
            bench.run(dense.quadratic_forms, out, Q, D)
            close(out, np.diag(Q @ D @ Q.T))
            Q, D, w = bench.normal(rows, side), bench.normal(side, side), bench.normal(rows)
            bench.run(dense.inner_products, D, Q, Q, w)
            close(D, Q.T @ np.diag(w) @ Q)
            assert np.array_equal(D, D.T)


def test_the_schur_complement(bench):
    for rows in SIZES:
        for columns in {1, min(rows, 7), rows}:
            M, Q, g = bench.normal(rows, columns), bench.normal(rows, 5), bench.normal(rows)
            expected = M + (np.outer(g, g) * (Q @ Q.T) ** 2)[:, :columns]
            bench.run(dense.add_squared_products, M, Q, g)
            close(np.tril(M), np.tril(expected))


def test_factors_and_division(bench):
    failure = np.zeros(1, dtype=np.int64)
    for side in SIZES:
        L = np.tril(bench.random.normal(size=(side, side)), -1) / side + np.diag(bench.random.uniform(1, 2, side))
        M = bench.matrix(np.tril(L @ L.T))
        bench.run(dense.factor, M, failure)
        close(M, L)
        assert not failure[0]
        for rows in SIZES:
            A = bench.normal(rows, side)
            expected = np.linalg.solve(L, A.T).T
            bench.run(dense.divide, A, bench.matrix(L))
            close(A, expected)
        for place, wrong in ((0, 0.0), (side - 1, -1.0), (side // 2, np.nan)):
            M = bench.matrix(L @ L.T)
            M[place, place] = wrong
            bench.run(dense.factor, M, failure)
            assert failure[0]


def test_shifts_and_the_lyapunov_equation(bench):
    for side in SIZES:
        diagonal = bench.random.uniform(1, 2, side)
        for lower in (False, True):
            out, D = bench.normal(side, side), bench.normal(side, side)
            bench.run(dense.shifted, out, D, np.array([0.3]), bench.matrix(diagonal), lower)
            close(out, 0.3 * (np.tril(D) if lower else D) + np.diag(diagonal))
        out, A = bench.normal(side, side), bench.normal(side, side)
        bench.run(dense.lyapunov, out, A, bench.matrix(diagonal))
        close(np.diag(diagonal) @ out + out @ np.diag(diagonal), A + A.T)


def hard_matrices(side, random):
    turn = np.linalg.qr(random.normal(size=(side, side)))[0]
    spectra = (np.ones(side), np.arange(side) // 3, 10.0 ** -np.arange(side), 1 + 1e-15 * np.arange(side))
    wilkinson = np.diag(np.abs(np.arange(side) - side // 2)) + np.eye(side, k=1) + np.eye(side, k=-1)
    graded = 1e-9 ** np.arange(side)
    yield from (turn * spectrum @ turn.T for spectrum in spectra)
    yield from (np.zeros((side, side)), np.eye(side), np.ones((side, side)), wilkinson, np.outer(graded, graded))
    yield from (scale * random.normal(size=(side, side)) for scale in (1, 1e-100, 1e100))


def test_eigenvalues_and_vectors(bench):
    failure = np.zeros(1, dtype=np.int64)
    for side in (*SIZES, 131):
        for given in hard_matrices(side, bench.random):
            V, values, symmetric = bench.matrix(given), bench.normal(side), (given + given.T) / 2
            bench.run(dense.eigen, V, values, bench.room(side), failure)
            size = 1e-13 * np.linalg.norm(symmetric) + 1e-150
            assert not failure[0] and np.abs(np.sort(values) - np.linalg.eigvalsh(symmetric)).max() <= size
            assert np.abs(V * values @ V.T - symmetric).max() <= size and np.abs(V.T @ V - np.eye(side)).max() < 1e-13
        for wrong in (np.nan, np.inf):
            V = bench.symmetric(side)
            V[-1, 0] = wrong
            bench.run(dense.eigen, V, bench.normal(side), bench.room(side), failure)
            assert failure[0]


def test_the_least_eigenvalue_is_left_out_only_where_it_is_clearly_not_the_least(bench):
    for side in SIZES:
        D, diagonal = bench.symmetric(side) - np.eye(side) * 5, 10 ** bench.random.uniform(-6, 6, side)
        least = np.linalg.eigvalsh(D)[0]
        D = D * np.sqrt(np.outer(diagonal, diagonal))
        for so_far in (0.5 * least, least, (1 + 1e-6) * least, 2 * least):
            found, room = bench.normal(1), bench.room(side)
            bench.run(dense.least_eigenvalue, found, bench.matrix(D), diagonal, np.array([so_far]), room)
            assert found[0] == pytest.approx(least) or (so_far == 2 * least and found[0] == 0)
