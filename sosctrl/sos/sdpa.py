"""A program in the SDPA sparse format."""

import numpy as np
from scipy import sparse

from sosctrl.sos.conic import ConicForm


def sdpa_text(form: ConicForm, objective_scale: float) -> str:
    """The SOS side is SDPA's dual: maximise <F0, Y> subject to <Fi, Y> = c_i, Y semidefinite.

    The format has no free variables, so the last block is diagonal and holds z as a difference.
    The unit of cost scales the Gram matrices, which are small, and not the moments: SDPA's default start
    assumes that neither is much above a hundred.
    """
    count = len(form.c)
    sides = [block.side for constraint in form.program.constraints for block in constraint.module.blocks]
    last = len(sides) + 1
    right: list[float] = []
    entries = _difference(sparse.coo_array(form.c[None]), 0, last, count)
    number = 1
    for index, constraint in enumerate(form.program.constraints):
        b, B, maps = form.equations(index)
        first = len(right) + 1
        for block, A in zip(constraint.module.blocks, map(sparse.coo_array, maps)):
            i, j = np.divmod(A.col, block.side)
            rows = zip((A.row + first).tolist(), (i + 1).tolist(), (j + 1).tolist(), A.data.tolist())
            entries += [(row, number, i, j, value) for row, i, j, value in rows if i <= j]
            number += 1
        entries += _difference(-B.tocoo(), first, last, count)
        right += (b * objective_scale).tolist()
    head = [
        '"An SOS relaxation from sosctrl. Its optimal value is a lower bound on the cost, in floating point.',
        str(len(right)),
        str(last),
        " ".join(map(str, [*sides, -2 * count])),
        " ".join(map(repr, right)),
    ]
    return "\n".join([*head, *(" ".join(map(repr, entry)) for entry in sorted(entries))]) + "\n"


def _difference(matrix: sparse.coo_array, first: int, block: int, count: int) -> list[tuple[float, ...]]:
    rows = zip(matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist())
    return [
        (row + first, block, place, place, sign * value)
        for row, column, value in rows
        for sign, place in ((1, column + 1), (-1, column + 1 + count))
    ]
