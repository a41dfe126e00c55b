"""Hostile files are refused, in a process that is capped in memory and processor time."""

import copy
import json
import random
import subprocess
import sys

import pytest
import sympy as sp
from problems import REGULATOR_FILE

import sosctrl
from sosctrl.certificate.format import encode
from sosctrl.output import encoding
from sosctrl.problem.expressions import parse
from sosctrl.problem.printing import formula
from sosctrl.solution import storage
from sosctrl.solution.solution import findings_of

FORMULAS = [
    "9^9^9^9",
    "(x+u)^100000",
    "((x+1)^60)^60",
    "(x+u+t+sin(x)+cos(t)+1)^60",
    "1e999999999",
    "1" * 5000,
    "(" * 5000 + "x" + ")" * 5000,
    "-" * 5000 + "x",
    "x+" * 100_000 + "x",
    "sin(exp(exp(exp(9))))",
    "exp(10^90*log(3))",
    "*".join(["9^99"] * 3000),
    "+".join(f"1/(7^99+{k})" for k in range(1500)),
]
CAPPED = """
import resource, sys, sosctrl
readers = {"json": sosctrl.verify, "saved": sosctrl.load_solution}
readers["toml"] = lambda path: sosctrl.relax(sosctrl.load(path))
sosctrl.relax(sosctrl.example("region"))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
for path in sys.argv[1:]:
    try:
        print(path, readers[path.rpartition(".")[2]](path))
    except sosctrl.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux resource limits")
def test_what_is_over_a_limit_is_refused(tmp_path, solved):
    solution = solved("region", 4, polish=False)
    texts = [REGULATOR_FILE.replace("x^2 + u^2", text) for text in FORMULAS]
    texts += ["a = " + "[" * 5000, "a" + ".a" * 50_000 + " = 1", "#" * 2**21]
    texts += [
        REGULATOR_FILE + "[parameters]\np0 = 2\n" + "".join(f'p{k + 1} = "sin(p{k})+cos(p{k})"\n' for k in range(60))
    ]
    files = {f"{k}.toml": text for k, text in enumerate(texts)}
    for suffix, data in (("json", encode(solution.certificate)), ("saved", encoding.encode(findings_of(solution)))):
        huge = json.dumps(data).replace('"exponents": [[', '"exponents": [[999999, 0, 0], [')
        files |= {
            f"a.{suffix}": json.dumps(data).replace("x^2 + u^2", "9^9^9^9"),
            f"b.{suffix}": huge,
            f"c.{suffix}": "[" * 10**6,
        }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    run = subprocess.run([sys.executable, "-c", CAPPED, *files], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    lines = run.stdout.splitlines()
    assert len(lines) == len(files)
    assert [line for line in lines if not any(word in line for word in ("limit", "too long", "too deeply"))] == []


def test_fuzzed_formulas_parse_or_are_refused_and_survive_printing():
    rng, names, parsed = random.Random(0), {name: sp.Symbol(name) for name in "xy"}, 0
    pieces = [
        *"xy012+-*/^()xy+*",
        "**",
        "sin(",
        "exp(",
        "log(",
        "sqrt(",
        "pi",
        ".5",
        "1e9",
        "²",
        "−",
        ",",
        " ",
        "'",
        "`",
        "_",
        "\0",
        "٣",
    ]
    for _ in range(6000):
        text = "".join(rng.choices(pieces, k=rng.randint(1, 8)))
        try:
            expression = parse(text, names)
        except sosctrl.InputError:
            continue
        parsed += 1
        difference = parse(formula(expression), names) - expression
        assert difference == 0 or abs(difference.subs({names["x"]: 0.7, names["y"]: 1.3}).evalf()) < 1e-9, text
    assert parsed > 200


def test_the_parser_has_pythons_precedence():
    rng = random.Random(1)

    def random_text(depth):
        if not depth:
            return rng.choice(["x", "2", "0.5", "-x", "x**2", "-3**2", "2**-1"])
        return rng.choice(["{}+{}", "{}-{}", "{}*{}", "{}/x/({}*0+3)", "-({})*{}"]).format(
            random_text(depth - 1), random_text(depth - 1)
        )

    for text in (random_text(3) for _ in range(200)):
        assert float(parse(text, {"x": sp.Rational(7, 10)})) == pytest.approx(eval(text, {"x": 0.7}), abs=1e-9)


def mutated(data, rng):
    data = node = copy.deepcopy(data)
    while True:
        key = rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
        if not isinstance(node[key], dict | list) or not node[key] or rng.random() < 0.2:
            break
        node = node[key]
    if rng.random() < 0.2:
        del node[key]
    else:
        node[key] = rng.choice(
            [
                None,
                True,
                -1,
                0,
                3,
                0.5,
                1e299,
                10**400,
                float("nan"),
                "",
                "x",
                "1e99",
                [],
                [[]],
                [1, 2],
                {},
                {"a": 1},
            ]
        )
    return data


@pytest.mark.parametrize(("name", "optimum"), [("min_time", 2.7888544), ("isoperimetric", -0.3755)])
def test_a_fuzzed_certificate_never_crashes_or_proves_too_much(solved, name, optimum):
    data, rng, refused = encode(solved(name, 2, polish=False).certificate), random.Random(0), 0
    for _ in range(400):
        changed = mutated(data, rng)
        try:
            verdict = sosctrl.verify(changed)
        except sosctrl.InputError:
            verdict = None
        refused += not verdict
        assert not verdict or changed["problem"] != data["problem"] or verdict.lower_bound <= optimum
    assert refused > 300


def test_a_fuzzed_solution_loads_or_is_refused(solved):
    data, rng, refused = encoding.encode(findings_of(solved("isoperimetric", 2))), random.Random(0), 0
    for _ in range(300):
        try:
            storage.decode(mutated(data, rng))
        except sosctrl.InputError:
            refused += 1
    assert refused > 150
