"""Random plants for ``guarantee``, with what may play against their laws."""

import numpy as np

import sosctrl


def random_plant(seed):
    """A problem, and the arguments of its guarantee. Every other one is a regulator."""
    rng, is_steady = np.random.default_rng([seed, 25]), seed % 2 == 1

    def number(low, high):
        return round(float(rng.uniform(low, high)), 2)

    def perhaps(chance=0.5):
        return rng.random() < chance

    names = ["x", "v"][: 1 + perhaps(0.6)]
    bend = rng.choice(["x^2", "x^3", "sin(x)", "tanh(2*x)", f"x*{names[-1]}", "x/(2 + x^2)", "abs(x)"])
    force = f"{number(-1, 0.5)}*x + {number(-0.4, 0.4)}*{bend} + {number(0.7, 1.5)}*u"
    stated = {"inputs": {"u": (-number(0.8, 2), number(0.8, 2))}, "initial": [number(0.1, 0.5), 0][: len(names)]}
    stated["running_cost"] = " + ".join(f"{number(0.2, 1)}*{name}^2" for name in (*names, "u"))
    if perhaps():
        size = number(0.01, 0.05)
        stated["disturbances"], force = {"w": (-size, size)}, force + rng.choice([" + w", " + w*x"])
    stated["dynamics"] = dict(zip(names, [*names[1:], force]))
    stated["states"] = dict.fromkeys(names, (-1.5, 1.5))
    if is_steady:
        stated["horizon"] = np.inf
    else:
        stated |= {"horizon": number(0.8, 2), "terminal_cost": f"{number(0, 2)}*x^2", "discount": 0.3 * perhaps(0.2)}
        stated |= {"path_constraints": [f"x + {names[-1]}/2 <= {number(1, 1.4)}"]} if perhaps(0.3) else {}
        stated |= {"target": {"x": (-0.1, 0.1)}} if perhaps(0.3) else {}
    options = {"period": number(0.01, 0.03)} if perhaps(0.4) else {}
    options |= {"errors": {"x": number(1, 9) / 1000}} if perhaps(0.3) else {}
    options |= {"law": " + ".join(f"{number(-2.5, -1.5)}*{name}" for name in names)} if perhaps(0.4) else {}
    return sosctrl.Problem(**stated), options
