"""Running a NumPy function on formulas in place of numbers."""

import functools
import math
import operator
import traceback
from collections.abc import Callable, Sequence
from numbers import Real
from pathlib import Path
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, NoReturn

import numpy as np
import sympy as sp

from sosctrl.errors import InputError, shorten
from sosctrl.problem.importing.linear import Implicit

_WAVES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
#: By the names of NumPy and of math.
ELEMENTARY: dict[str, Callable[..., sp.Expr]] = {
    **{name: getattr(sp, name) for name in (*_WAVES, "exp", "log", "sqrt")},
    **{prefix + name: getattr(sp, f"a{name}") for name in _WAVES for prefix in ("a", "arc")},
    **dict.fromkeys(("abs", "absolute", "fabs"), lambda a: sp.Abs(a, evaluate=not a.free_symbols)),
    **dict.fromkeys(("maximum", "fmax"), lambda a, b: sp.Max(a, b, evaluate=False)),
    **dict.fromkeys(("minimum", "fmin"), lambda a, b: sp.Min(a, b, evaluate=False)),
    **dict.fromkeys(("power", "pow", "float_power"), operator.pow),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * sp.pi / 180),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * 180 / sp.pi),
    "square": lambda a: a**2,
    "reciprocal": lambda a: 1 / a,
    "hypot": lambda a, b: sp.sqrt(a**2 + b**2),
    "expm1": lambda a: sp.exp(a) - 1,
    "log1p": lambda a: sp.log(1 + a),
    "log10": lambda a: sp.log(a) / sp.log(10),
    "log2": lambda a: sp.log(a) / sp.log(2),
    "exp2": lambda a: 2**a,
}
_COMPARISONS = {"less_equal": sp.Le, "greater_equal": sp.Ge, "less": sp.Lt, "greater": sp.Gt, "equal": sp.Eq}
_BRANCH = "it decides by the value of a state or an input; write np.minimum, np.maximum, np.clip or abs, or use modes"


class _Untraceable(Exception):
    """Says what to write instead."""


def number(value: Any) -> sp.Expr:
    """A float stands for the decimal that it prints as."""
    if not math.isfinite(value):
        raise InputError(f"the model holds the number {value}; give finite ones")
    return sp.Integer(int(value)) if float(value).is_integer() and abs(value) < 1e15 else sp.Float(float(value))


def formula_of(value: Any) -> Any:
    return value.formula if isinstance(value, Traced) else value if isinstance(value, sp.Basic) else number(value)


def _operator(operation: Callable[..., Any], reflected: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        if not all(isinstance(operand, Traced | Real) for operand in operands):
            return NotImplemented
        formulas = list(map(formula_of, operands))
        if any(formula.is_Relational for formula in formulas):
            raise _Untraceable(_BRANCH)
        return Traced(operation(*formulas[:: -1 if reflected else 1]))

    return method


class Traced:
    """A number whose formula is known, and whose value is not."""

    def __init__(self, formula: Any) -> None:
        self.formula = formula

    __add__, __radd__ = _operator(operator.add), _operator(operator.add, True)
    __sub__, __rsub__ = _operator(operator.sub), _operator(operator.sub, True)
    __mul__, __rmul__ = _operator(operator.mul), _operator(operator.mul, True)
    __truediv__, __rtruediv__ = _operator(operator.truediv), _operator(operator.truediv, True)
    __pow__, __rpow__ = _operator(operator.pow), _operator(operator.pow, True)
    __neg__, __pos__, __abs__ = _operator(operator.neg), _operator(operator.pos), _operator(ELEMENTARY["abs"])
    __le__, __ge__, __lt__, __gt__, __eq__ = (
        _operator(functools.partial(kind, evaluate=False)) for kind in _COMPARISONS.values()
    )  # type: ignore[assignment]
    __hash__ = None  # type: ignore[assignment]

    def __bool__(self) -> NoReturn:
        raise _Untraceable(_BRANCH)

    def __float__(self) -> NoReturn:
        raise _Untraceable(
            "it hands a state or an input to code that needs a plain number, such as a compiled function or an array "
            "of floats; write that part with NumPy's elementary functions, and build arrays with np.array([...])"
        )

    __int__ = __index__ = __round__ = __float__

    def __getattr__(self, name: str) -> Callable[..., "Traced"]:
        """On an array of objects, NumPy calls the method that is named like its function."""
        if name == "conjugate":
            return lambda: self
        if name not in ELEMENTARY:
            raise AttributeError(name)
        return functools.partial(_operator(ELEMENTARY[name]), self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        return _elementwise(ufunc, method, operands, options)


class _Array(np.ndarray):
    """An array of traced numbers."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        return _elementwise(ufunc, method, operands, options)


def _is_traced(value: Any) -> bool:
    return any(isinstance(entry, Traced) for entry in np.asarray(value, dtype=object).ravel())


def _array(values: Any) -> Any:
    return np.array(values, dtype=object).view(_Array)


def _elementwise(ufunc: np.ufunc, method: str, operands: Sequence[Any], options: dict[str, Any]) -> Any:
    name = ufunc.__name__
    if name in _COMPARISONS:
        ufunc = np.frompyfunc(_operator(functools.partial(_COMPARISONS[name], evaluate=False)), 2, 1)
    elif name in ELEMENTARY:
        ufunc = np.frompyfunc(_operator(ELEMENTARY[name]), ufunc.nin, 1)
    elif name == "clip":
        return np.minimum(np.maximum(operands[0], operands[1]), operands[2])
    elif name not in ("add", "subtract", "multiply", "divide", "negative", "positive", "matmul", "conjugate"):
        raise _Untraceable(f"np.{name} is not supported; for a sign write tanh, and for a switch use modes")
    if outputs := options.get("out"):
        if any(output.dtype != object for output in outputs):
            raise _Untraceable("it adds a state or an input into an array of floats; write a = a + b, and not a += b")
        options["out"] = tuple(output.view(np.ndarray) for output in outputs)
    found = getattr(ufunc, method)(*(np.asarray(operand, dtype=object) for operand in operands), **options)
    return found.view(_Array) if isinstance(found, np.ndarray) else found


class _Module:
    """Stands in for a module, with some of its functions replaced."""

    def __init__(self, module: ModuleType, replaced: Callable[[Any], Any]) -> None:
        self._module, self._replaced = module, replaced

    def __getattr__(self, name: str) -> Any:
        return self._replaced(getattr(self._module, name))


class Tracer:
    """Runs copies of functions in which NumPy makes arrays that can hold formulas. The originals stay as they are."""

    def __init__(self, implicit: Implicit) -> None:
        self._implicit = implicit
        self._copies: dict[int, Any] = {}
        makers = (np.zeros, np.ones, np.full, np.eye, np.identity, np.zeros_like, np.ones_like, np.full_like)
        self._stand_ins: dict[int, Any] = {id(make): functools.partial(_made, make) for make in makers}
        self._stand_ins |= {
            id(np.empty): functools.partial(_made, np.zeros),
            id(np.empty_like): functools.partial(_made, np.zeros_like),
        }
        self._stand_ins |= {id(convert): functools.partial(_converted, convert) for convert in (np.array, np.asarray)}
        self._stand_ins |= {id(getattr(math, name)): _scalar(name) for name in ELEMENTARY if hasattr(math, name)}
        self._stand_ins |= {
            id(np.linalg.solve): self._solve,
            id(np.linalg.inv): lambda matrix: self._solve(matrix, np.eye(len(matrix))),
        }
        self._stand_ins |= {id(np.clip): lambda a, low, high: np.minimum(np.maximum(a, low), high)}

    def formulas(self, function: Callable[..., Any], arguments: Sequence[Any]) -> list[Any]:
        """Each argument is a symbol or a list of symbols. Returns every entry of the result."""
        given = [
            _array(list(map(Traced, symbols))) if isinstance(symbols, list) else Traced(symbols)
            for symbols in arguments
        ]
        try:
            return [formula_of(entry) for part in _entries(self._copy(function)(*given)) for entry in part]
        except InputError:
            raise
        except Exception as error:
            causes = (cause for cause in (error, error.__cause__, error.__context__) if isinstance(cause, _Untraceable))
            reason = next(
                causes, f"{type(error).__name__}: {shorten(error, 160)}; write it with NumPy's elementary functions"
            )
            raise InputError(f"the function cannot be traced{_place_of(error)}: {reason}") from None

    def _copy(self, thing: Any) -> Any:
        if id(thing) in self._stand_ins:
            return self._stand_ins[id(thing)]
        if isinstance(thing, ModuleType):
            return _Module(thing, self._copy)
        if isinstance(thing, MethodType):
            return MethodType(self._copy(thing.__func__), thing.__self__)
        if isinstance(thing, functools.partial):
            return functools.partial(self._copy(thing.func), *thing.args, **thing.keywords)
        if not isinstance(thing, FunctionType) or str(thing.__module__).partition(".")[0] in (
            "numpy",
            "scipy",
            "sympy",
        ):
            return thing
        if id(thing) not in self._copies:
            names = dict(thing.__globals__)
            cells = tuple(CellType() for _ in thing.__closure__ or ())
            self._copies[id(thing)] = copy = FunctionType(
                thing.__code__, names, thing.__name__, thing.__defaults__, cells
            )
            copy.__kwdefaults__ = thing.__kwdefaults__
            names |= {"float": _scalar("float"), "max": _extreme(max, "maximum"), "min": _extreme(min, "minimum")} | {
                name: self._copy(names[name]) for name in _names_in(thing.__code__) if name in names
            }
            for cell, original in zip(cells, thing.__closure__ or ()):
                cell.cell_contents = self._copy(original.cell_contents)
        return self._copies[id(thing)]

    def _solve(self, matrix: Any, right: Any) -> Any:
        formulas = np.frompyfunc(formula_of, 1, 1)
        left, sides = (formulas(np.asarray(array, dtype=object)) for array in (matrix, right))
        columns = [self._implicit.solved(sp.Matrix(left), sp.Matrix(side)) for side in sides.reshape(len(left), -1).T]
        return _array([list(map(Traced, column)) for column in columns]).T.reshape(sides.shape)


def _entries(result: Any) -> list[Any]:
    """A list may hold arrays of different lengths."""
    parts = result if isinstance(result, list | tuple) else [result]
    return [np.asarray(part, dtype=object).ravel() for part in parts]


def _names_in(code: Any) -> set[str]:
    return set(code.co_names).union(*(_names_in(inner) for inner in code.co_consts if hasattr(inner, "co_names")))


def _made(make: Callable[..., np.ndarray], *arguments: Any, dtype: Any = None, **options: Any) -> Any:
    return (
        make(*arguments, dtype=dtype, **options)
        if dtype in (int, bool)
        else _array(make(*arguments, dtype=object, **options))
    )


def _converted(convert: Callable[..., np.ndarray], values: Any, *arguments: Any, **options: Any) -> Any:
    """An array of floats may be written into later, so it too is made to hold formulas."""
    if _is_traced(values):
        return _array(values)
    array = convert(values, *arguments, **options)
    return _array(array) if array.dtype.kind == "f" else array


def _scalar(name: str) -> Callable[..., Any]:
    def function(*values: Any) -> Any:
        if not _is_traced(values):
            return getattr(math, name, float)(*values)
        return _entries(values)[0][0] if name == "float" else _operator(ELEMENTARY[name])(*values)

    return function


def _extreme(builtin: Callable[..., Any], name: str) -> Callable[..., Any]:
    def function(*values: Any, **options: Any) -> Any:
        terms = list(values[0]) if len(values) == 1 else values
        return functools.reduce(_operator(ELEMENTARY[name]), terms) if _is_traced(terms) else builtin(terms, **options)

    return function


def _place_of(error: Exception) -> str:
    """The last line of the user's own code that was running."""
    libraries = {
        Path(__file__).parent,
        *(Path(np.__file__).parent.parent / name for name in ("numpy", "scipy", "sympy")),
    }
    frames = [f for f in traceback.extract_tb(error.__traceback__) if libraries.isdisjoint(Path(f.filename).parents)]
    if not frames:
        return ""
    line = f" ({shorten(frames[-1].line, 100)})" if frames[-1].line else ""
    return f" at line {frames[-1].lineno} of {Path(frames[-1].filename).name}, in {frames[-1].name}{line}"
