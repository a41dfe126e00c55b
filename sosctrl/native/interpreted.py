"""Playing tapes from Python, for machines on which no code can be generated.

The calls and their order are those of the compiled loop, on one thread.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

ARGUMENTS = 14  # every recorded call passes this many words; C functions ignore those that they do not take
MULTIPLY = 0  # stands on a tape for the address of the elementwise kernel


def play(tasks: np.ndarray) -> None:
    """Each row is a task, and begins with the address of its first call and that after its last."""
    for begin, end, _ in tasks.tolist():
        words = (ctypes.c_int64 * ((end - begin) // 8)).from_address(begin)[:]
        for first in range(0, len(words), 1 + ARGUMENTS):
            _function_at(words[first])(*words[first + 1 : first + 1 + ARGUMENTS])


@cache
def _function_at(address: int) -> Callable[..., None]:
    return _multiply if address == MULTIPLY else ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * ARGUMENTS)(address)


def _multiply(rows: int, columns: int, *operands: int) -> None:
    """out[i, j] = plus[i, j] + a[i, j] b[i, j] c[i, j] d[j]. Each operand is an address and its stride in j."""
    if not (rows and columns):
        return
    addresses, strides = operands[::2], operands[1::2]
    out, plus, a, b, c = (_matrix(address, stride, rows, columns) for address, stride in zip(addresses[:5], strides))
    products = (a * b) * (c * _matrix(addresses[5], strides[5], 1, columns))
    if strides[0]:
        out[:] = plus + products
    else:  # every column is the same vector, which collects their sum
        out[:, 0] = plus[:, 0] + products.sum(axis=1)


def _matrix(address: int, stride: int, rows: int, columns: int) -> np.ndarray:
    memory = (ctypes.c_double * (stride * (columns - 1) + rows)).from_address(address)
    return np.ndarray((rows, columns), np.float64, memoryview(memory), strides=(8, 8 * stride))
