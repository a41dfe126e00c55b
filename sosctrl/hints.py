"""The types that public signatures share."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import sympy as sp

#: A state, an input or a parameter, as a symbol or by name.
Name: TypeAlias = str | sp.Symbol
#: A number, a SymPy expression, or a string as in a problem file.
Formula: TypeAlias = str | float | sp.Expr
#: A SymPy relation, or a string such as ``"x + y <= 1"``.
Relation: TypeAlias = str | sp.Basic
#: A number, bounds ``(lo, hi)``, or a table such as ``{"uniform": (lo, hi)}`` or ``{"values": [0, 1]}``.
Entry: TypeAlias = Formula | Sequence[Formula] | Mapping[str, Sequence[Formula]]
#: Entries by name.
Entries: TypeAlias = Mapping[str, Entry] | Mapping[sp.Expr, Entry]
#: Or else one for each state, in their order.
ByState: TypeAlias = Entries | Sequence[Entry] | np.ndarray
#: Numbers by name.
Values: TypeAlias = Mapping[str, float] | Mapping[sp.Symbol, float]
#: A share of each state's range, ``"box"``, or bounds by state.
RegionLike: TypeAlias = float | str | Mapping[str, Sequence[float]] | Mapping[sp.Symbol, Sequence[float]]
#: A count of equal pieces, or the times to cut at.
Pieces: TypeAlias = int | Sequence[float]
