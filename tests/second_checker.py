"""A second checker of certificates, written from docs/certificates.rst with the standard library alone.

    python tests/second_checker.py certificate.json

It takes what ``solve`` proves for a polynomial problem with stated bounds: one step, a bound, with no tubes and no
limits. Everything else it refuses. All arithmetic is in fractions.
"""

import json
import math
import re
import sys
from collections import defaultdict
from fractions import Fraction
from functools import cache


class Rejected(Exception):
    pass


def require(condition, reason):
    if not condition:
        raise Rejected(reason)


class Poly:
    """A polynomial, as a dictionary from rows of exponents to fractions."""

    def __init__(self, size, terms=()):
        self.size, self.terms = size, {row: value for row, value in dict(terms).items() if value}

    def of(self, other):
        return other if isinstance(other, Poly) else Poly(self.size, {(0,) * self.size: Fraction(other)})

    def variable(self, i):
        return Poly(self.size, {tuple(int(k == i) for k in range(self.size)): Fraction(1)})

    def __add__(self, other):
        total = defaultdict(Fraction, self.terms)
        for row, value in self.of(other).terms.items():
            total[row] += value
        return Poly(self.size, total)

    def __mul__(self, other):
        total, theirs = defaultdict(Fraction), self.of(other).terms.items()
        for first, a in self.terms.items():
            for second, b in theirs:
                total[tuple(map(sum, zip(first, second)))] += a * b
        return Poly(self.size, total)

    def __sub__(self, other):
        return self + self.of(other) * -1

    def __pow__(self, count):
        return self * self ** (count - 1) if count else self.of(1)

    def number(self):
        require(not any(map(any, self.terms)), "a number depends on a variable")
        return sum(self.terms.values(), Fraction())

    def derivative(self, i):
        rows = {(*row[:i], row[i] - 1, *row[i + 1 :]): row[i] * value for row, value in self.terms.items() if row[i]}
        return Poly(self.size, rows)

    def with_powers(self, power):
        """With ``power(i, n)``, a dictionary from exponents to numbers, in place of each variable's n-th power."""
        terms = self.terms
        for i in range(self.size):
            changed = defaultdict(Fraction)
            for row, value in terms.items():
                for k, factor in power(i, row[i]).items():
                    changed[(*row[:i], k, *row[i + 1 :])] += value * factor
            terms = changed
        return Poly(self.size, terms)

    def shifted(self, maps):
        """With offset + slope z in place of each variable."""

        def power(i, n):
            return {k: math.comb(n, k) * maps[i][0] ** (n - k) * maps[i][1] ** k for k in range(n + 1)}

        return self.with_powers(power)


@cache
def chebyshev(n):
    """T_n in powers."""
    if n < 2:
        return {n: 1}
    return {k: 2 * chebyshev(n - 1).get(k - 1, 0) - chebyshev(n - 2).get(k, 0) for k in range(n % 2, n + 1, 2)}


def in_chebyshev(_, n):
    return {n - 2 * k: Fraction(math.comb(n, k) * (2 if 2 * k < n else 1), 2**n) for k in range(n // 2 + 1)}


def series(size, rows, values):
    require(len(rows) == len(values), "a polynomial needs one coefficient for each row")
    require(all(len(row) == size and all(type(n) is int and n >= 0 for n in row) for row in rows), "bad exponents")
    require(len(set(map(tuple, rows))) == len(rows), "a row is repeated")
    return Poly(size, zip(map(tuple, rows), map(Fraction, values))).with_powers(lambda _, n: chebyshev(n))


def stored(size, data):
    return series(size, data["exponents"], data["coefficients"])


def sum_of_squares(size, basis, factor):
    """The factor's entries are doubles, so they are whole numbers over one power of two."""
    columns = [series(size, basis, column) for column in zip(*factor, strict=True)]
    unit = max((value.denominator for column in columns for value in column.terms.values()), default=1)
    rows = {tuple(row): [int(own.terms.get(tuple(row), 0) * unit) for own in columns] for row in basis}
    require(all(row in rows for column in columns for row in column.terms), "a basis lacks a lower row")
    total = defaultdict(int)
    for first, a in rows.items():
        for second, b in rows.items():
            total[tuple(map(sum, zip(first, second)))] += sum(x * y for x, y in zip(a, b))
    return Poly(size, {row: Fraction(value, unit**2) for row, value in total.items()})


def parse(text, names, zero):  # noqa: C901, for its inner functions
    """Numbers, names, brackets, + - *, division by a number, and whole powers."""
    tokens = re.findall(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[A-Za-z_]\w*|\*\*|\S", text, re.ASCII)[::-1]

    def take(*wanted):
        return tokens.pop() if tokens and tokens[-1] in wanted else None

    def atom():
        require(tokens, f"'{text}' ends too soon")
        if take("("):
            inner = total()
            require(take(")"), f"'{text}' lacks a bracket")
            return inner
        token = tokens.pop()
        require(token in names or re.match(r"\.?\d", token), f"'{token}' is not supported")
        return names[token] if token in names else zero.of(Fraction(token))

    def signed():
        if sign := take("+", "-"):
            return signed() * (1 if sign == "+" else -1)
        base = atom()
        if take("^", "**"):
            count = signed().number()
            require(count.denominator == 1 and 0 <= count <= 64, f"a power in '{text}' is not supported")
            return base ** int(count)
        return base

    def product():
        value = signed()
        while operator := take("*", "/"):
            value *= signed() if operator == "*" else 1 / signed().number()
        return value

    def total():
        value = product()
        while operator := take("+", "-"):
            value += product() * (1 if operator == "+" else -1)
        return value

    value = total()
    require(not tokens, f"'{text}' is not supported")
    return value


class Problem:
    """Its formulas are polynomials in time, the states and the inputs, in that order."""

    def __init__(self, data):
        known = "version name parameters states inputs dynamics cost time initial target constraints"
        require(not any(data[key] for key in data.keys() - set(known.split())), "a section is not supported")
        self.states, self.inputs = list(data["states"]), list(data["inputs"])
        self.symbols, self.n = ["t", *self.states, *self.inputs], len(self.states)
        self.zero = Poly(len(self.symbols))
        self.names = {name: self.zero.variable(i) for i, name in enumerate(self.symbols)}
        for name, text in data["parameters"].items():
            self.names[name] = self.zero.of(self.read(text).number())
        require(self.n and len(self.names) == len(self.symbols) + len(data["parameters"]), "a name is used twice")
        time, constraints = data["time"], data["constraints"]
        self.horizon, self.free = self.read(time["horizon"]).number(), str(time.get("free")).lower() == "true"
        require(not self.read(time.get("discount", "0")).terms, "a discount is not supported")
        require(not constraints.get("integral"), "an integral constraint is not supported")
        self.bounds = [self.range(data[key][name]) for key in ("states", "inputs") for name in data[key]]
        self.rates = [self.zero.of(1), *(self.read(data["dynamics"][name]) for name in self.states)]
        self.running, self.terminal = (self.read(data["cost"].get(key, "0")) for key in ("running", "terminal"))
        self.start = [self.range(data["initial"][name]) for name in self.states]
        self.target = [self.range(data["target"].get(name, data["states"][name])) for name in self.states]
        self.facts = {key: list(self.relations(constraints.get(key, []))) for key in ("path", "initial", "terminal")}

    def read(self, text):
        require(isinstance(text, str), "a distribution or a set of values is not supported")
        return parse(text, self.names, self.zero)

    def range(self, given):
        lower, upper = given if isinstance(given, list) else (given, given)
        return self.read(lower).number(), self.read(upper).number()

    def relations(self, texts):
        for text in [texts] if isinstance(texts, str) else texts:
            parts = re.split("(<=|>=|==)", text)
            require(len(parts) > 1, f"'{text}' is no relation")
            for left, sign, right in zip(parts[::2], parts[1::2], parts[2::2]):
                yield (self.read(left) - self.read(right)) * (-1 if sign == "<=" else 1), sign == "=="

    def has_input(self, polynomial):
        return any(any(row[1 + self.n :]) for row in polynomial.terms)


def meet(a, b):
    return [(max(one[0], other[0]), min(one[1], other[1])) for one, other in zip(a, b, strict=True)]


def is_empty(box):
    return any(lower > upper for lower, upper in box)


def holds(outer, inner):
    return all(a[0] <= b[0] and b[1] <= a[1] for a, b in zip(outer, inner, strict=True))


class Set:
    """Its variables are time, the states and the inputs themselves. Only a cell has the inputs."""

    def __init__(self, problem, data, kind):
        self.problem, self.size = problem, len(problem.symbols)
        count = self.size if kind == "running" else 1 + problem.n
        require(len(data["box"]) == len(data["scales"]) == self.size, "a set needs every variable")
        require(None not in sum(data["box"], []), "a box is not finite")
        self.box, self.maps = [tuple(map(Fraction, side)) for side in data["box"][:count]], []
        for side, scale in zip(self.box, data["scales"]):
            require(scale and scale["confined"] and not scale["less"], "a scale is not supported")
            lower, upper = map(Fraction, scale["range"])
            require(holds([(lower, upper)], [side]), "a variable does not keep to its range")
            self.maps.append(((lower + upper) / 2, (upper - lower) / 2))
        self.maps += [(0, 0)] * (self.size - count)
        self.facts = [self.fact(own, kind) for own in data["facts"]]

    def fact(self, data, kind):
        allowed = {"running": "path", "junction": "path", "start": "initial", "ending": "terminal"}[kind]
        own = self.problem.facts[data["source"]] if data["source"] in ("path", allowed) else []
        require(0 <= data["index"] < len(own), "a set states a fact that the problem does not have there")
        expression, equality = own[data["index"]]
        require(kind == "running" or not self.problem.has_input(expression), "an input has no value at an instant")
        return self.scaled(expression) * Fraction(2) ** data["shift"], equality

    def scaled(self, polynomial):
        return polynomial.shifted(self.maps)

    def carried(self, v, other):
        """A polynomial in this set's z, in terms of the other's."""
        pairs = zip(self.maps, other.maps)
        return v.shifted(
            [((c - centre) / radius, r / radius) if radius else (0, 0) for (centre, radius), (c, r) in pairs]
        )

    def weight(self, name):
        match = re.fullmatch(r"(1\+z|1-z|g)(\d+)", name, re.ASCII)
        require(match and int(match[2]) < (len(self.facts) if match[1] == "g" else self.size), "an unknown weight")
        if match[1] != "g":
            return self.problem.zero.variable(int(match[2])) * (1 if match[1] == "1+z" else -1) + 1
        require(not self.facts[int(match[2])][1], "a weight is an equality")
        return self.facts[int(match[2])][0]

    def loss(self, claim, proof):
        """By how much the claim can be below zero."""
        for square in proof.get("squares", []):
            term = sum_of_squares(self.size, square["basis"], square["factor"])
            claim -= math.prod(map(self.weight, square["weights"]), start=term)
        for multiple in proof.get("multiples", []):
            index = multiple["equality"]
            require(0 <= index < len(self.facts) and self.facts[index][1], "an unknown equality")
            claim -= self.facts[index][0] * stored(self.size, multiple["by"])
        terms = claim.with_powers(in_chebyshev).terms
        constant = terms.pop((0,) * self.size, 0)
        return max(sum(map(abs, terms.values())) - constant, 0)


def needed_edges(problem, cells):
    """Each as its kind, its source and its target, with the box of time and states that its set must hold."""
    states = problem.bounds[: problem.n]
    yield ("start", 0, 0), [(0, 0), *meet(problem.start, states)]
    for i, cell in enumerate(cells):
        first, last = cell.box[0]
        if i:
            yield ("junction", i - 1, i), [(first, first), *states]
        if problem.free or i == len(cells) - 1:
            times = (first, min(last, problem.horizon)) if problem.free else (problem.horizon,) * 2
            yield ("ending", i, None), [times, *meet(problem.target, states)]


def proved_bound(data):
    """What the certificate proves: infinity if there is no trajectory."""
    require((data["format"], data["version"]) == ("sosctrl-certificate", 3), "another format")
    problem, theorem = Problem(data["problem"]), data["theorem"]
    require(theorem and len(theorem["steps"]) == 1, "only one step is supported")
    require(not (theorem["assumed"] or theorem["discount"]), "assumptions are not supported")
    witness = theorem["steps"][0]["witness"]
    require(theorem["steps"][0]["kind"] == "bound" and witness, "the step is no bound with a graph")
    graph, size, costs = witness["graph"], len(problem.symbols), int(witness["costs"] is True)
    require(graph["variables"] == [{"function": "value", "of": name} for name in problem.symbols], "other variables")
    cells = [Set(problem, cell, "running") for cell in graph["cells"]]
    v = [stored(size, own) for own in witness["v"]]
    require(len(v) == len(cells) > 0 and not any(map(problem.has_input, v)), "each cell needs a v without inputs")
    times = [cell.box[0] for cell in cells]
    follow = all(a[1] == b[0] for a, b in zip(times, times[1:])) and all(first < last for first, last in times)
    require(
        follow and times[0][0] == 0 and times[-1][0] < problem.horizon <= times[-1][1], "the horizon is not covered"
    )
    require(not problem.has_input(problem.terminal), "the terminal cost has an input")

    loss, proofs = 0, witness["proofs"]
    for i, cell in enumerate(cells):
        require(holds(cell.box[1:], problem.bounds), f"cell {i} does not hold the bounds")
        claim = cell.scaled(problem.running) * costs
        for k, (rate, (_, radius)) in enumerate(zip(problem.rates, cell.maps)):
            claim += cell.scaled(rate) * v[i].derivative(k) * (1 / radius if radius else 0)
        loss += cell.loss(claim, proofs.get(f"running {i}", {})) * (times[i][1] - times[i][0])

    edges = {(way["kind"], way["source"], way["target"]): own for way, own in graph["edges"]}
    floor, endings = stored(size, witness["starts"][0]).number(), [0]
    for (kind, source, target), box in needed_edges(problem, cells):
        if is_empty(box):
            continue
        require((kind, source, target) in edges, f"no edge covers the {kind}")
        edge = Set(problem, edges[kind, source, target], kind)
        require(holds(edge.box, box), f"no edge covers the {kind}")
        before = floor if kind == "start" else cells[source].carried(v[source], edge)
        after = edge.scaled(problem.terminal) * costs if target is None else cells[target].carried(v[target], edge)
        own = edge.loss(after - before, proofs.get(f"{kind} {target if kind == 'junction' else source}", {}))
        loss, endings = (loss, [*endings, own]) if kind == "ending" else (loss + own, endings)
    bound = floor - loss - max(endings)
    return bound if costs else math.inf if bound > 0 else -math.inf


def check(data):
    """Returns the claimed bound if that is proved, and raises Rejected if not."""
    try:
        require(data["claim"] == ("infeasible" if data["bound"] is None else "lower_bound"), "another claim")
        claimed, proved = math.inf if data["bound"] is None else data["bound"], proved_bound(data)
    except (LookupError, TypeError, ValueError, ArithmeticError) as error:
        raise Rejected(f"the file is malformed: {error!r}") from None
    require(proved >= claimed, f"only {float(proved)!r} is proved")
    return claimed


if __name__ == "__main__":
    with open(sys.argv[1], encoding="utf-8") as file:
        print("Every admissible trajectory costs at least", check(json.load(file)))
