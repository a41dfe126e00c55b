"""Writing LLVM's assembly with Python's operators.

A kernel is a Python function that runs once. Each operation on a :class:`Number` writes an instruction, and so do the
loops and branches of :class:`Code`. Python's own loops only repeat text, which is how a tile is kept in registers.
"""

import inspect
import struct
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeAlias

LANES = 4
INTEGER, REAL, VECTOR, TRUTH = "i64", "double", f"<{LANES} x double>", "i1"

DECLARATIONS = f"""
declare double @llvm.sqrt.f64(double)
declare double @llvm.fabs.f64(double)
declare double @llvm.copysign.f64(double, double)
declare double @llvm.fmuladd.f64(double, double, double)
declare {VECTOR} @llvm.fmuladd.v{LANES}f64({VECTOR}, {VECTOR}, {VECTOR})
declare void @llvm.prefetch.p0i8(i8*, i32, i32, i32)
"""

Operand: TypeAlias = "Number | float"


@dataclass(eq=False)
class Number:
    """An integer, a double, a vector of doubles, a truth or an address. A double beside a vector fills its lanes."""

    code: "Code"
    kind: str
    #: Its own, or the number that it has turned out to be.
    name: "str | Number"

    def __str__(self) -> str:
        return str(self.name)

    def _with(self, other: Operand, of_integers: str, of_reals: str, kind: str | None = None) -> "Number":
        a, b = self.code.alike(self, other)
        operation = of_reals if a.kind in (REAL, VECTOR) else of_integers
        return self.code.emit(kind or a.kind, f"{operation} {a.kind}", a, ",", b)

    def __add__(self, other: Operand) -> "Number":
        return self._with(other, "add nsw", "fadd")

    def __sub__(self, other: Operand) -> "Number":
        return self._with(other, "sub nsw", "fsub")

    def __mul__(self, other: Operand) -> "Number":
        return self._with(other, "mul nsw", "fmul")

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Operand) -> "Number":
        return self._with(other, "sdiv", "fdiv")

    def __rtruediv__(self, other: float) -> "Number":
        return self.code.constant(other, self.kind) / self

    def __neg__(self) -> "Number":
        return self.code.emit(self.kind, f"fneg {self.kind}", self)

    def __abs__(self) -> "Number":
        return self.code.intrinsic("fabs", self)

    def __lt__(self, other: Operand) -> "Number":
        return self._with(other, "icmp slt", "fcmp olt", TRUTH)

    def __gt__(self, other: Operand) -> "Number":
        return self._with(other, "icmp sgt", "fcmp ogt", TRUTH)

    def __and__(self, other: Operand) -> "Number":
        return self._with(other, "and", "")

    def __invert__(self) -> "Number":
        return self._with(True, "xor", "")

    def equals(self, other: Operand) -> "Number":
        return self._with(other, "icmp eq", "fcmp oeq", TRUTH)

    def at_most(self, other: Operand) -> "Number":
        return self.code.select(self < other, self, other)

    def plus_product(self, a: Operand, b: Operand) -> "Number":
        """With one rounding, where the processor can."""
        total, *factors = self.code.alike(self, a, b)
        return self.code.intrinsic("fmuladd", *factors, total)

    def lane(self, place: int) -> "Number":
        return self.code.emit(REAL, f"extractelement {VECTOR}", self, f", i32 {place}")

    def sum(self) -> "Number":
        """Of the lanes."""
        for order in ("i32 2, i32 3, i32 0, i32 1", "i32 1, i32 0, i32 3, i32 2"):
            self += self.code.emit(VECTOR, f"shufflevector {VECTOR}", self, f", {VECTOR} undef, <4 x i32> <{order}>")
        return self.lane(0)


@dataclass(frozen=True)
class Doubles:
    """The address of consecutive doubles."""

    address: Number
    kind = REAL

    def after(self, count: Operand) -> "Doubles":
        code, kind = self.address.code, self.kind
        if not isinstance(count, Number) and count == 0:
            return self
        return type(self)(code.emit(f"{kind}*", f"getelementptr {kind}, {kind}*", self.address, ", i64", count))

    def __getitem__(self, place: Operand) -> Number:
        return self.address.code.emit(self.kind, f"load {self.kind}, {self.kind}*", self.after(place).address)

    def __setitem__(self, place: Operand, value: Operand) -> None:
        """A vector goes to that place and those after it."""
        code, address = self.address.code, self.after(place).address
        number = code.constant(value, self.kind)
        if number.kind == VECTOR:
            address = code.emit(f"{VECTOR}*", "bitcast double*", address, f"to {VECTOR}*")
        code.write(f"store {number.kind}", number, f", {address.kind}", address, ", align 8")

    def vector(self, place: Operand) -> Number:
        code = self.address.code
        address = code.emit(f"{VECTOR}*", "bitcast double*", self.after(place).address, f"to {VECTOR}*")
        return code.emit(VECTOR, f"load {VECTOR}, {VECTOR}*", address, ", align 8")

    def prefetch(self, place: Operand) -> None:
        """Only a hint, so the place may lie anywhere."""
        code = self.address.code
        address = code.emit("i8*", "bitcast double*", self.after(place).address, "to i8*")
        code.write("call void @llvm.prefetch.p0i8(i8*", address, ", i32 0, i32 3, i32 1)")


class Integers(Doubles):
    """The address of consecutive 64-bit integers."""

    kind = INTEGER


@dataclass(frozen=True)
class Matrix:
    """Doubles by columns. As an argument it is two words: its address, and the step from column to column."""

    first: Doubles
    stride: Number

    def column(self, j: Operand) -> Doubles:
        return self.first.after(self.stride * j)

    def corner(self, i: Operand, j: Operand) -> "Matrix":
        """From that entry on."""
        return Matrix(self.column(j).after(i), self.stride)

    def __getitem__(self, place: tuple[Operand, Operand]) -> Number:
        return self.column(place[1])[place[0]]

    def __setitem__(self, place: tuple[Operand, Operand], value: Operand) -> None:
        self.column(place[1])[place[0]] = value


@dataclass(eq=False)
class Variable:
    """A number that a loop or a branch may change. It lives to the end of the one that it was made in."""

    value: Number


class Code:
    """The body of one function, as it is written."""

    def __init__(self) -> None:
        self._lines: list[list[object]] = []
        self._variables: list[Variable] = []
        self._names, self._block = 0, "entry"

    def _name(self, letter: str) -> str:
        self._names += 1
        return f"{letter}{self._names}"

    def write(self, *words: object) -> None:
        self._lines.append(list(words))

    def emit(self, kind: str, *words: object) -> Number:
        result = Number(self, kind, self._name("%n"))
        self.write(result, "=", *words)
        return result

    def text(self) -> str:
        return "\n".join(" ".join(map(str, line)) for line in self._lines)

    def constant(self, value: Operand, kind: str) -> Number:
        if isinstance(value, Number):
            return value
        if kind in (INTEGER, TRUTH):
            return Number(self, kind, str(int(value)))
        bits = "0x" + struct.pack(">d", value).hex()
        return Number(self, kind, bits if kind == REAL else f"<{', '.join([f'double {bits}'] * LANES)}>")

    def alike(self, *operands: Operand) -> list[Number]:
        kinds = [operand.kind for operand in operands if isinstance(operand, Number)]
        kind = VECTOR if VECTOR in kinds else kinds[0]
        numbers = (self.constant(operand, kind) for operand in operands)
        return [number if number.kind == kind else self.filled(number) for number in numbers]

    def vector(self, lanes: Sequence[Number]) -> Number:
        vector = Number(self, VECTOR, "undef")
        for place, lane in enumerate(lanes):
            vector = self.emit(VECTOR, f"insertelement {VECTOR}", vector, ", double", lane, f", i32 {place}")
        return vector

    def filled(self, number: Number) -> Number:
        everywhere = f", {VECTOR} undef, <{LANES} x i32> zeroinitializer"
        return self.emit(VECTOR, f"shufflevector {VECTOR}", self.vector([number]), everywhere)

    def real(self, integer: Number) -> Number:
        return self.emit(REAL, "sitofp i64", integer, "to double")

    def select(self, condition: Number, then: Operand, otherwise: Operand) -> Number:
        a, b = self.alike(then, otherwise)
        return self.emit(a.kind, "select i1", condition, f", {a.kind}", a, f", {a.kind}", b)

    def intrinsic(self, name: str, *operands: Number) -> Number:
        kind = operands[0].kind
        function = f"call {kind} @llvm.{name}.{'f64' if kind == REAL else f'v{LANES}f64'}("
        return self.emit(kind, function, *_listed(operands), ")")

    def sqrt(self, number: Number) -> Number:
        return self.intrinsic("sqrt", number)

    def variable(self, value: Operand, kind: str = REAL) -> Variable:
        self._variables.append(Variable(self.constant(value, kind)))
        return self._variables[-1]

    def _begin(self, block: str) -> None:
        self.write(f"{block}:")
        self._block = block

    @contextmanager
    def when(self, condition: Number) -> Iterator[None]:
        before, inside, after = self._block, self._name("b"), self._name("b")
        earlier = [variable.value for variable in self._variables]
        self.write("br i1", condition, f", label %{inside}, label %{after}")
        self._begin(inside)
        yield
        last = self._block
        self.write(f"br label %{after}")
        self._begin(after)
        del self._variables[len(earlier) :]
        for variable, old in zip(self._variables, earlier):
            if variable.value is not old:
                variable.value = self.emit(old.kind, *_phi(old, before, variable.value, last))

    @contextmanager
    def repeat(self, condition: Callable[[], Number]) -> Iterator[None]:
        """For as long as the condition holds."""
        before, (head, inside, after) = self._block, (self._name("b") for _ in range(3))
        self.write(f"br label %{head}")
        self._begin(head)
        carried = []
        for variable in self._variables:  # whether it changes is known only at the end
            old, variable.value = variable.value, self.emit(variable.value.kind)
            carried.append((variable, old, variable.value, self._lines[-1]))
        self.write("br i1", condition(), f", label %{inside}, label %{after}")
        self._begin(inside)
        yield
        self.write(f"br label %{head}")
        del self._variables[len(carried) :]
        for variable, old, joined, line in carried:
            if variable.value is joined:
                line.clear()
                joined.name, variable.value = old, old
            else:
                line += _phi(old, before, variable.value, self._block)
                variable.value = joined
        self._begin(after)

    def loop(self, start: Operand, stop: Operand, step: int = 1) -> Iterator[Number]:
        """As ``range``."""
        index = self.variable(start, INTEGER)
        with self.repeat(lambda: index.value < stop if step > 0 else index.value > stop):
            yield index.value
            index.value += step
        self._variables.remove(index)


def _phi(old: Number, before: str, new: Number, last: str) -> list[object]:
    return [f"phi {old.kind} [", old, f", %{before}], [", new, f", %{last}]"]


def _listed(numbers: Sequence[Number]) -> Sequence[object]:
    return [word for number in numbers for word in (",", number.kind, number)][1:]


class Kernel:
    """Marks a function of a :class:`Code` and its arguments. Each of those is passed as a 64-bit word, or as two."""

    def __init__(self, body: Callable[..., None]) -> None:
        self._body, self.name, self.home, self.__doc__ = body, body.__name__, body.__module__, body.__doc__

    def __call__(self, code: Code, *arguments: "Operand | Doubles | Matrix") -> None:
        """From another kernel."""
        words = []
        for argument in arguments:
            for part in (argument.first, argument.stride) if isinstance(argument, Matrix) else (argument,):
                if isinstance(part, Doubles):
                    part = code.emit(INTEGER, f"ptrtoint {part.kind}*", part.address, "to i64")
                words.append(code.constant(part, INTEGER))
        code.write(f"call void @{self.name}(", *_listed(words), ")")

    def assembly(self) -> str:
        code, words = Code(), list[Number]()

        def argument(kind: type) -> Number | Doubles | Matrix:
            if kind is Matrix:
                return Matrix(argument(Doubles), argument(Number))  # type: ignore[arg-type]
            words.append(Number(code, INTEGER, f"%a{len(words)}"))
            if issubclass(kind, Doubles):
                return kind(code.emit(f"{kind.kind}*", "inttoptr i64", words[-1], f"to {kind.kind}*"))
            return words[-1]

        _, *parameters = inspect.signature(self._body).parameters.values()
        self._body(code, *[argument(parameter.annotation) for parameter in parameters])
        head = f"define void @{self.name}({' '.join(map(str, _listed(words)))}) nounwind"
        return f"{head} {{\nentry:\n{code.text()}\nret void\n}}\n"
