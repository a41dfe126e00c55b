"""The commands and their flags. Nothing heavy is imported here, so that help is instant."""

import argparse
from typing import Any, NoReturn

from sosctrl import __version__
from sosctrl.errors import InputError


class _Parser(argparse.ArgumentParser):
    """A parser whose mistakes are reported like any other refusal."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


def _pieces(text: str) -> Any:
    try:
        return [float(time) for time in text.split(",") if time] if set(text) & set(".,") else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError("expected a count, or times to cut at such as 0.5,1.5") from None


def _region(text: str) -> Any:
    try:
        if "=" not in text:
            return text if text.strip().lower() in ("box", "largest") else float(text)
        sides = (part.partition("=") for part in text.split(","))
        return {name.strip(): [float(end) for end in side.split(":")] for name, _, side in sides}
    except ValueError:
        raise argparse.ArgumentTypeError("expected a share such as 0.15, box, or bounds such as x=-1:1,v=0:2") from None


def _formula(text: str) -> tuple[str, str]:
    name, equals, formula = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("expected an input and its formula, such as u=-2*x-v")
    return name.strip(), formula


def _errors(text: str) -> dict[str, float]:
    try:
        return {name.strip(): float(error) for name, _, error in (part.partition("=") for part in text.split(","))}
    except ValueError:
        raise argparse.ArgumentTypeError("expected states and their errors, such as x=0.01,v=0.1") from None


def _degrees(text: str) -> list[int]:
    try:
        return [int(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("expected whole numbers such as 4,6,8") from None


def _axis(text: str) -> tuple[str, list[str]]:
    name, equals, values = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("expected a name and its values, such as mass=1,2,5")
    return name.strip(), values.split(",")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="sosctrl", description="Nonlinear optimal control with proved lower bounds.")
    parser.add_argument("--version", action="version", version=f"sosctrl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, subject: str = "problem") -> argparse.ArgumentParser:
        subparser = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        what = "a TOML file, or a built-in name" if subject == "problem" else "a certificate.json file"
        what += ", or the solution.json of a problem" * (name == "guarantee")
        subparser.add_argument(subject, metavar=subject.upper(), help=what)
        subparser.add_argument("--json", action="store_true", help="print one JSON object")
        return subparser

    solve = command("solve", "solve one relaxation: both bounds, the value function and a controller")
    solve.add_argument("--degree", type=int, metavar="D", help="the paper's 2k (default: 6, if the problem allows)")
    solve.add_argument("--no-certify", action="store_true", help="do not prove the lower bound")
    solve.add_argument("--no-polish", action="store_true", help="do not seek an upper bound")
    refine = command("refine", "narrow the bracket until the gap is reached")
    refine.add_argument("--dask", metavar="ADDRESS", help="run the branches on this Dask scheduler")
    command("verify", "check a certificate exactly, with no solver", "certificate")
    assess = command("assess", "is your own control admissible, and how far from optimal?")
    assess.add_argument("trajectory", metavar="CSV", help="a table with a column t and one for each input")
    assess.add_argument("--hold", choices=("linear", "previous"), default="linear", help="inputs between times")
    assess.add_argument("--tolerance", type=float, metavar="TOL", help="the relative breach allowed (default: 1e-6)")
    guarantee = command("guarantee", "prove from where a law works, and what it costs at worst")
    where = "a share of each range, bounds x=LO:HI,..., or for a regulator largest (default: 0.05, or largest)"
    guarantee.add_argument("--starts", type=_region, metavar="S", help=where)
    guarantee.add_argument(
        "--law", type=_formula, action="append", metavar="U=FORMULA", help="your own law; once for each input"
    )
    guarantee.add_argument("--period", type=float, metavar="T", help="the law is sampled, and held for up to this long")
    guarantee.add_argument("--errors", type=_errors, metavar="X=E,...", help="the most that measurements are out by")
    guarantee.add_argument("--time-limit", type=float, metavar="SECONDS", help="default: 600")
    guarantee.add_argument("--out", metavar="DIR", help="write the certificate, the law in C and a report")
    sweep = command("sweep", "solve over degrees, parameters or initial states, in parallel")
    sweep.add_argument("--degrees", type=_degrees, metavar="D,D,...", help="the degrees to try")
    for flag, what in (("--parameter", "a parameter"), ("--initial", "an initial state")):
        sweep.add_argument(flag, type=_axis, action="append", default=[], metavar="NAME=A,B", help=f"values of {what}")
    sweep.add_argument("--gap", type=float, metavar="G", help="refine each case to this gap instead")
    sweep.add_argument("--workers", type=int, metavar="N", help="local processes (default: one a core)")
    sweep.add_argument("--dask", metavar="ADDRESS", help="run on this Dask scheduler")
    sweep.add_argument("--out", metavar="DIR", help="save each case here, and resume from here")

    for command_parser in (solve, sweep):
        command_parser.add_argument("--form", type=str.lower, choices=("paper", "compact"), help="default: paper")
        command_parser.add_argument(
            "--pieces", type=_pieces, metavar="N", help="equal pieces of time, or times such as 0.5,1.5"
        )
        command_parser.add_argument(
            "--solver", metavar="NAME", help="auto, structured, clarabel, sumofsquares, or one of cvxpy's"
        )
        command_parser.add_argument(
            "--time-limit", type=float, metavar="SECONDS", help="stop a solve with its best bound so far"
        )
    for command_parser in (refine, assess):
        command_parser.add_argument(
            "--gap", type=float, default=1e-3, metavar="G", help="the relative gap (default: 1e-3)"
        )
        command_parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="default: 600")
    for command_parser in (solve, refine, sweep):
        where = "where v and the controllers are made good: a share of each range, box, or x=LO:HI,..."
        command_parser.add_argument(
            "--region", type=_region, metavar="R", help=f"{where} (default: 0.15 to refine, else 0)"
        )
    files = "write result, certificate, trajectory, solution and report"
    solve.add_argument("--out", metavar="DIR", help=files)
    refine.add_argument("--out", metavar="DIR", help=f"{files}; save the search as it goes, and go on from here")

    summary = "list the built-in problems, or print one to start from"
    commands.add_parser("examples", help=summary, description=summary).add_argument("name", nargs="?", metavar="NAME")
    return parser
