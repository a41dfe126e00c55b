"""Random problems in bad units, each built around a trajectory that SciPy integrated, so that it is feasible."""

import math

import numpy as np
import sympy as sp
from scipy.integrate import quad, solve_ivp

import sosctrl
from sosctrl.solution.solution import findings_of


def random_case(seed):
    """A problem, the options to solve it with, and the cost of one admissible trajectory."""
    rng = np.random.default_rng(seed)
    n, t, u = int(rng.integers(1, 3)), sp.Symbol("t"), sp.Symbol("u")
    x = sp.symbols(f"x1:{n + 1}")

    def number(low=-1.0, high=1.0):
        return sp.Rational(round(rng.uniform(low, high) * 20), 20)

    extras = [
        0,
        0,
        -(x[0] ** 3) / 2,
        x[0] * x[-1] / 4,
        t / 2,
        u * x[0] / 2,
        u**2 / 2,
        sp.sin(x[0]),
        1 / (2 + x[0] ** 2),
    ]
    field = [
        sum(number() * xj for xj in x) + number(0.3, 1) * u + extras[rng.integers(len(extras))] * int(i == n - 1)
        for i in range(n)
    ]
    running = sum(number(-0.3, 1) * (xi - number()) ** 2 for xi in x) + number(0, 1) * u**2 + number() * u + number()
    terminal = number() * x[0] + number(0, 1) * x[-1] ** 2
    horizon, free, start = number(0.5, 1.5), bool(rng.random() < 0.4), [number() for _ in x]

    a, b = rng.uniform(-0.5, 0.5, 2)
    rates = sp.lambdify((t, x, u), [*field, running])
    end = float(horizon) * (rng.uniform(0.5, 1) if free else 1)
    run = solve_ivp(
        lambda s, y: rates(s, y[:n], a + b * np.cos(3 * s)),
        (0, end),
        [*map(float, start), 0],
        rtol=1e-12,
        atol=1e-13,
        max_step=end / 50,
    )
    cost = run.y[-1, -1] + float(terminal.subs(dict(zip(x, run.y[:n, -1]))))

    # The same problem in other units: new = offset + scale * old, for states, input, time and cost.
    scales = [sp.Integer(10) ** int(k) for k in rng.integers(-5, 6, n + 3)]
    offsets = [scale * int(rng.integers(-100, 100)) for scale in scales[: n + 1]]
    clock, money = scales[-2:]
    old = {v: (v - offset) / scale for v, offset, scale in zip((*x, u), offsets, scales)} | {t: t / clock}

    def new(i, *values):
        return [offsets[i] + scales[i] * sp.nsimplify(round(float(value), 4), rational=True) for value in values]

    pads = rng.uniform(0.05, 1, (n, 2))
    states = {
        x[i]: new(i, run.y[i].min() - pads[i, 0], run.y[i].max() + pads[i, 1]) for i in range(n) if rng.random() < 0.8
    }
    problem = sosctrl.Problem(
        dynamics={xi: scale / clock * rate.xreplace(old) for xi, scale, rate in zip(x, scales, field)},
        states=states,
        inputs={u: new(n, -1, 1)},
        initial={x[i]: new(i, start[i])[0] for i in range(n)},
        target={x[i]: new(i, run.y[i, -1] - 0.02, run.y[i, -1] + 0.02) for i in range(n) if rng.random() < 0.5},
        running_cost=money / clock * running.xreplace(old),
        terminal_cost=money * terminal.xreplace(old),
        horizon=horizon * clock,
        free_time=free,
    )
    form, pieces = ("paper", "compact")[rng.integers(2)], int(rng.integers(1, 4))
    degree = 6 if n == 1 or any(rate.has(sp.sin) is False and not rate.is_polynomial(*x) for rate in field) else 4
    return problem, {"degree": degree, "form": form, "pieces": pieces}, cost * float(money)


def open_case(seed):
    """The same for elementary functions and missing bounds. Its known trajectory goes far, and late."""
    rng = np.random.default_rng([seed, 1])
    t, x, u = sp.symbols("t x u")

    def number(low, high):
        return sp.Rational(round(rng.uniform(low, high) * 20), 20)

    def term(a):
        k = number(0.3, 1)
        terms = [sp.exp(-k * a**2), sp.tanh(k * a), sp.atan(a), sp.sqrt(k + a**2), sp.log(1 + k * a**2), abs(a - k)]
        terms += [
            sp.Max(a, -k),
            sp.Min(a, k),
            sp.sin(k * a),
            sp.cos(a**2 / 4),
            (2 + a**2) ** sp.Rational(3, 10),
            sp.asinh(a),
        ]
        return terms[rng.integers(len(terms))] * number(-1, 1) / 2

    far = number(2, 6) * rng.choice([-1, 1])
    rate = u + term([x, x, t, u, x + t][rng.integers(5)])
    free = bool(rng.random() < 0.4)
    # A deep well far from the start, with nothing to lead a local solver there.
    well = -number(3, 12) * sp.exp(-2 * (x - far) ** 2)
    running = number(0.05, 0.3) * u**2 + term([x, u][rng.integers(2)]) / 4 + (number(0.3, 1) if free else 0)
    terminal = [well, well + x**2 / 20, sp.Min(x**2, (x - far) ** 2 - 5)][rng.integers(3)]
    end = float(number(1, 3) * (3 if free else 1))
    speed = float(far) / end
    rates = sp.lambdify((t, x, u), [rate, running], "numpy")
    run = solve_ivp(lambda s, y: rates(s, y[0], speed), (0, end), [0, 0], rtol=1e-12, atol=1e-13, max_step=end / 200)
    problem = sosctrl.Problem(
        dynamics={x: rate},
        states={x: (-800, 800)} if rng.random() < 0.3 else {},
        inputs={u: [(-np.inf, np.inf), (-7, 7), (-700, 700)][rng.integers(3)]},
        initial=[0],
        running_cost=running,
        terminal_cost=terminal,
        horizon=[np.inf, 100 * end][rng.integers(2)] if free else end,
        free_time=free,
    )
    return (
        problem,
        {"degree": 6, "pieces": int(rng.integers(1, 4))},
        run.y[1, -1] + float(terminal.subs(x, run.y[0, -1])),
    )


def violation(solution, cost):
    """By how much, relatively, the bound exceeds the known cost or the polished one; infinite if called infeasible."""
    if solution.status == "infeasible" or findings_of(solution).is_contradictory:
        return np.inf
    if solution.lower_bound is None:
        return -np.inf
    known = (solution.lower_bound - cost) / abs(cost) - 1e-9
    # The polished trajectory may use the tolerance on its constraints to undercut the optimum a little.
    return max(known, -1e-5 - solution.gap if solution.gap is not None else -np.inf)


def language_case(seed):
    """The same for a waypoint, a table, a decision, an input from a finite set and initial(x), alone and together."""
    rng = np.random.default_rng([seed, 3])
    used = {name for k, name in enumerate(("waypoint", "table", "decision", "finite", "initial")) if seed % 5 == k}
    used |= {name for name in ("waypoint", "table", "decision", "finite", "initial") if rng.random() < 0.3}
    a, k, level, first, switch, gate = np.round(rng.uniform([-1, 0.5, -1, -1, 0.2, 0.1], [1, 1.5, 1, 1, 0.8, 0.9]), 2)
    knots, heights = [0, 0.3, 0.55, 1], np.round(rng.uniform(-1, 1, 4), 2).tolist()
    values = np.round(rng.uniform(-1, 1, 2), 2) if "finite" not in used else rng.choice([-1, 0.25, 1], 2)

    def rates(t, y, u):
        r = np.interp(t, knots, heights) if "table" in used else level
        return [a * y[0] + k * u - y[0] ** 3 / 4, (y[0] - r) ** 2 + 0.1 * u**2 - 0.05 * k]

    y, at, times = [first, 0], {}, sorted({*knots, switch, gate})
    for start, end in zip(times, times[1:]):
        y = solve_ivp(rates, (start, end), y, args=(values[int(start >= switch)],), rtol=1e-12, atol=1e-13).y[:, -1]
        at[end] = y[0]
    near = [f"x >= {at[gate] - 0.01:.3f}", f"x <= {at[gate] + 0.01:.3f}"]
    moved = "initial" in used
    problem = sosctrl.Problem(
        dynamics={"x": f"{a}*x + k*u - x^3/4"},
        states={"x": (-4, 4)},
        inputs={"u": {"values": [-1, 0.25, 1]} if "finite" in used else (-1, 1)},
        initial={"x": (-1, 1) if moved else first},
        running_cost=f"(x - {'r' if 'table' in used else f'({level})'})^2 + 0.1*u^2 - 0.05*k",
        terminal_cost="0.3*x*initial(x)",
        terminal_constraints=[f"x - initial(x) >= {y[0] - first - 0.02:.3f}"] * moved,
        horizon=1,
        parameters={} if "decision" in used else {"k": k},
        decisions={"k": (0.5, 1.5)} if "decision" in used else None,
        tables={"r": {"time": knots, "values": heights}} if "table" in used else None,
        waypoints=[{"time": gate, "constraints": near}] * ("waypoint" in used),
    )
    return problem, {"degree": 4, "pieces": int(rng.integers(1, 4))}, y[1] + 0.3 * y[0] * first


def modes_case(seed):
    """The same for modes: a run of up to four legs, with guards, resets, prices and a waypoint built around it."""
    rng = np.random.default_rng([seed, 4])

    def number(low=-1.0, high=1.0):
        return round(float(rng.uniform(low, high)), 2)

    count, free, bounded = int(rng.integers(2, 4)), bool(rng.random() < 0.4), bool(rng.random() < 0.6)
    data = [(number(), number(), number(), number(-0.3, 1)) for _ in range(count)]
    names = ["x", *(str(rng.choice(["x", "y"])) for _ in range(count - 1))]
    route = [*range(count), *[int(rng.integers(count - 1))] * int(rng.integers(2))]
    t, x, cost, transitions, waypoints = 0.0, number(), 0.0, [], []
    modes = {
        f"m{k}": {
            "states": {name: (-6, 6) if bounded else (-np.inf, np.inf)},
            "dynamics": {name: f"{a}*{name} + {b} + u + t/4"},
            "cost": {"running": f"({name} - {c})^2 + u^2/2 + {d}", "terminal": f"{c}*{name}"},
        }
        for k, (name, (a, b, c, d)) in enumerate(zip(names, data))
    }
    modes["m0"]["initial"] = {"x": x}
    for here, there in zip(route, [*route[1:], None]):
        (a, b, c, d), u, end, name = data[here], number(), round(t + number(0.15, 0.4), 2), names[here]

        def rates(s, y, a=a, b=b, c=c, d=d, u=u):
            return [a * y[0] + b + u + s / 4, (y[0] - c) ** 2 + u**2 / 2 + d]

        t, (x, cost) = end, solve_ivp(rates, (t, end), [x, cost], rtol=1e-12, atol=1e-13).y[:, -1]
        if here == 1 and not waypoints and rng.random() < 0.4:
            waypoints.append({"time": (t / 2, t + 0.1), "constraints": [f"{name} >= {x - 0.01:.3f}"]})
        if there is None:
            modes[f"m{here}"]["target"] = {name: (round(x - 0.3, 2), round(x + 0.3, 2))}
            cost += c * x
            break
        gain, shift, price = number(-1.2, 1.2), number(), number(-0.1, 0.3)
        guards = [[], [f"{name} >= {x - 0.02:.3f}"], [f"({name} - {x:.3f})^2 <= 0.001"], [f"t >= {t}"]]
        jump = {"from": f"m{here}", "to": f"m{there}", "guard": guards[rng.integers(4)], "cost": f"{price} + {name}/10"}
        cost += price + x / 10
        if name != names[there] or rng.random() < 0.5:
            jump["reset"], x = {names[there]: f"{gain}*{name} + {shift}"}, gain * x + shift
        transitions.append(jump)
    problem = sosctrl.Problem(
        inputs={"u": (-1, 1)},
        horizon=2 if free else t,
        free_time=free,
        modes=modes,
        transitions=transitions,
        waypoints=waypoints,
        max_transitions=len(route) - 1 + int(rng.integers(2)),
    )
    return problem, {"degree": 4, "pieces": int(rng.integers(1, 4))}, cost


def singular_case(seed):
    """The same for poles and the edges of domains. The bounds reach beyond them, and the known run comes near."""
    rng = np.random.default_rng([seed, 5])
    x, u = sp.symbols("x u")

    def number(low, high):
        return sp.Rational(round(rng.uniform(low, high) * 20), 20)

    def term():
        """It is defined for x between 0 and 1."""
        terms = [1 / sp.sqrt(x), 1 / x, sp.log(x), x ** -sp.Rational(3, 10), sp.sqrt(x), sp.sqrt(1 - x**2), sp.asin(x)]
        terms += [sp.atanh(x), 1 / (1 - x), x * sp.log(x), sp.exp(-1 / x), 1 / sp.sqrt(1 - x), sp.tan(sp.pi * x / 2)]
        terms += [sp.log(1 - x), sp.acos(x), (x - x**2) ** sp.Rational(3, 2), sp.acosh(2 - x), 1 / sp.sqrt(x - x**2)]
        return terms[rng.integers(len(terms))] * number(-0.3, 1)

    start, last, horizon = number(0.2, 0.8), rng.choice([0.02, 0.1, 0.5, 0.9, 0.98]), number(0.5, 1.5)
    drift = [0, -x, term() / 10][rng.integers(3)]
    running = term() + term() + number(0.1, 1) * (u - x * int(rng.integers(2))) ** 2
    terminal = term() * int(rng.integers(2))
    # The known trajectory is a straight line, and its input is whatever keeps it there.
    speed = (last - float(start)) / float(horizon)
    needed, rate = (sp.lambdify(x, formula.subs(u, speed - drift), "mpmath") for formula in (u, running))
    cost = quad(lambda t: float(rate(float(start) + speed * t)), 0, float(horizon), epsabs=1e-12, epsrel=1e-12)[0]
    reach = math.ceil(max(abs(float(needed(at))) for at in np.linspace(float(start), last, 200))) + 1
    problem = sosctrl.Problem(
        dynamics={x: u + drift},
        states=[{}, {x: (-1, 1)}, {x: (0, 1)}, {x: (-1, 2)}, {x: (0.01, 0.99)}][rng.integers(5)],
        inputs={u: (-reach, reach)},
        initial=[start],
        running_cost=running,
        terminal_cost=terminal,
        horizon=horizon,
    )
    return problem, {"degree": 6, "pieces": int(rng.integers(1, 3))}, cost + float(sp.S(terminal).subs(x, last))


def endless_case(seed):
    """The same for infinite horizons, with a discount or as a regulator. The known run is that of a stable law."""
    rng = np.random.default_rng([seed, 6])
    x, u = sp.symbols("x u")

    def number(low, high):
        return sp.Rational(round(rng.uniform(low, high) * 20), 20)

    discount = number(0.2, 2) if rng.random() < 0.65 else 0
    drift = number(-1, 0.5) * x + [0, -(x**3) / 2, sp.sin(x) / 4, sp.tanh(x) / 4][rng.integers(4)]
    running = number(0.3, 1) * x**2 + number(0.1, 1) * u**2
    if discount:
        running += number(-1, 1) * [1, x, sp.cos(x), sp.exp(-(x**2)), abs(x - 1), 1 / (2 + x**2)][rng.integers(6)]
    gain, start = rng.uniform(1.2, 2), number(0.2, 1) * int(rng.choice([-1, 1]))
    rates = sp.lambdify((x, u), [drift + u, running], "numpy")

    def closed_loop(t, y):
        speed, paid = rates(y[0], -gain * y[0])
        return [speed, math.exp(-float(discount) * t) * paid]

    cost = solve_ivp(closed_loop, (0, 150), [float(start), 0], "DOP853", rtol=1e-12, atol=1e-14).y[1, -1]
    problem = sosctrl.Problem(
        dynamics={x: drift + u},
        states={x: (-2, 2)} if rng.random() < 0.6 else {},
        inputs={u: (-2, 2) if rng.random() < 0.7 else (-np.inf, np.inf)},
        initial=[start],
        running_cost=running,
        horizon=np.inf,
        discount=discount,
    )
    return problem, {"degree": 6}, cost


def table_case(seed):
    """The same for tables that rest at zero, and that hold pulses as narrow as a ten-thousandth of the horizon."""
    rng = np.random.default_rng([seed, 7])
    knots = [0.0, *np.round(np.sort(rng.choice(np.arange(0.05, 1, 0.05), rng.integers(1, 5), replace=False)), 2), 1.0]
    heights = (np.round(rng.uniform(-1, 1, len(knots)), 2) * (rng.random(len(knots)) < 0.6)).tolist()
    if rng.random() < 0.6:
        place, width = int(rng.integers(len(knots) - 1)), float(rng.choice([1e-2, 1e-3, 1e-4]))
        middle = round((knots[place] + knots[place + 1]) / 2, 4)
        knots[place + 1 : place + 1] = [round(middle + side * width, 6) for side in (-1, 0, 1)]
        heights[place + 1 : place + 1] = [0, round(rng.uniform(-0.3, 0.3), 2) / width, 0]
    knots = [float(knot) for knot in knots]
    a, level, first = np.round(rng.uniform(-1, 1, 3), 2).tolist()
    pushed, priced = [(1, 0), (0, 1), (1, 1)][rng.integers(3)]

    def rates(t, y):
        r = np.interp(t, knots, heights)
        return [a * y[0] + level + pushed * r, y[0] ** 2 + level**2 + priced * r * (y[0] + level)]

    y = [first, 0]
    for span in zip(knots, knots[1:]):
        y = solve_ivp(rates, span, y, "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    problem = sosctrl.Problem(
        dynamics={"x": f"{a}*x + u + {pushed}*r"},
        states={"x": (-9, 9)} if rng.random() < 0.6 else {},
        inputs={"u": (-1, 1)},
        initial=[first],
        target={"x": (round(y[0] - 0.05, 2), round(y[0] + 0.05, 2))} if rng.random() < 0.5 else {},
        running_cost=f"x^2 + u^2 + {priced}*r*(x + u)",
        horizon=1,
        tables={"r": {"time": knots, "values": heights}},
    )
    return problem, {"degree": 4}, y[1]


def far_case(seed):
    """The same where nothing has a bound. The known run may use a huge input, which a false proof would overlook."""
    rng = np.random.default_rng([seed, 8])
    a, b, c, first = np.round(rng.uniform([-1, 0.2, -1.3, -1], [0.5, 1.5, 1.3, 1]), 2).tolist()
    is_positive = bool(rng.random() < 0.4)
    efforts = ["-log(u)", "1/u", "-sqrt(u)", "u^2", "u*log(u)"] if is_positive else ["abs(u)", "sqrt(1 + u^2)", "u^2"]
    effort = (
        f"{b}*({rng.choice(efforts)}) + {rng.choice(['0', '-exp(-(u - 40)^2/50)*300', 'sin(u)'], p=[0.7, 0.15, 0.15])}"
    )
    running, terminal = f"{effort} + {rng.choice([0, 1, -0.2])}*x^2", f"{c}*x + {rng.choice([0, 0.5])}*x^2"
    rates = sp.lambdify(sp.symbols("x u"), sp.sympify([f"{a}*x + u", running, terminal]), "math")

    def cost_of(burst, u):
        y = [first, 0]
        for span, value in (((0, 1 - burst), 0.3), ((1 - burst, 1), u)):
            y = solve_ivp(lambda _, y, value=value: rates(y[0], value)[:2], span, y, rtol=1e-12, atol=1e-13).y[:, -1]
        return y[1] + rates(y[0], 1)[2] if is_wide or abs(y[0]) < 5 else math.inf

    is_wide, is_added_up = bool(rng.random() < 0.5), bool(rng.random() < 0.4)
    pushes = [sign * size for size in (0.1, 0.5, 2, 40, 1000) for sign in (1, -1)[: 2 - is_positive]]
    problem = sosctrl.Problem(
        dynamics={"x": f"{a}*x + u"} | ({"J": running} if is_added_up else {}),
        states={} if is_wide else {"x": (-5, 5)},
        inputs={"u": (0 if is_positive else -np.inf, np.inf)},
        initial={"x": first} | ({"J": 0} if is_added_up else {}),
        running_cost=0 if is_added_up else running,
        terminal_cost=f"{terminal} + J" if is_added_up else terminal,
        horizon=1,
    )
    return problem, {}, min(cost_of(burst, u) for burst in (0.999, 0.1, 0.003) for u in pushes)
