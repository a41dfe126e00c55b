"""What ``guarantee`` proves on some plants, and whether 1,000 runs of the compiled C law contradict it.

    python benchmarks/guarantees.py [--out DIR] [PROBLEM ...]

It fails if a guarantee does, if a certificate does not verify, or if a run breaks a claim.
"""

import argparse
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import measure
import numpy as np

import sosctrl
from sosctrl.certificate.loop_words import at_most

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from adversary import contradictions

FOLDER = Path(__file__).with_name("guarantee")
CASES = {
    "van_der_pol": {},
    "rayleigh": {},
    "cart": {"period": 0.01},
    "car": {"starts": {"v": (19.8, 20.2), "p": (-0.02, 0.02), "x": (-0.2, 0.2), "y": (-0.2, 0.2)}},
    "reversed_van_der_pol": {},
    "weak_pendulum": {},
    "star": {},
}
#: Of each region: half the side of a square that holds it.
REACH = {"reversed_van_der_pol": 3, "weak_pendulum": 12, "star": 1}


def area(found: sosctrl.Guarantee, reach: float) -> float:
    """By the centres of a million cells."""
    centres = np.linspace(-reach, reach, 2001)[1::2]
    return float(np.mean([found.covers(0, [centres, 0 * centres + y]) for y in centres]) * (2 * reach) ** 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*")
    parser.add_argument("--out", type=Path, help="a folder for the reports")
    arguments, wrong = parser.parse_args(), []
    measure.row("problem", "excess (%)", "largest miss", "area", "seconds", "verify (s)", "contradictions")
    for name in arguments.problems or CASES:
        path, began = FOLDER / f"{name}.toml", time.perf_counter()
        problem = sosctrl.load(path) if path.exists() else sosctrl.example(name)
        found = sosctrl.guarantee(problem, **CASES[name], progress=partial(print, file=sys.stderr))
        seconds = time.perf_counter() - began
        print(found, file=sys.stderr)
        if arguments.out:
            found.write(arguments.out / name)
        if not found.certificate:
            wrong.append(name)
            continue
        checked = measure.verified(found)
        with tempfile.TemporaryDirectory() as folder:
            duration = 400 if name == "star" else 40  # without a linear term it settles very slowly
            period = CASES[name].get("period", 0)
            broken = contradictions(found, Path(folder), 1000, period, duration=duration, steps=200 * duration)
        measure.row(
            name,
            found.excess and at_most(100 * found.excess, 2),
            at_most(max(found.miss.values())),
            f"{area(found, REACH[name]):.4g}" if name in REACH else None,
            f"{seconds:.0f}",
            f"{checked['verify']:.0f}",
            " ".join(sorted(broken)) or "none",
        )
        wrong += [name] if broken or found.reason or not checked["verified"] else []
    if wrong:
        sys.exit(f"Failed, or wrong: {', '.join(wrong)}")


if __name__ == "__main__":
    main()
