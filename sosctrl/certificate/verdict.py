"""Verifying a certificate, and saying in words what it proves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from sosctrl.certificate.check import proved_bound, proved_margin
from sosctrl.certificate.format import Certificate, Unfit, decode, encode
from sosctrl.certificate.parts import Theorem, ValueClaim
from sosctrl.errors import InputError, located, shorten
from sosctrl.files import PathLike, read_json
from sosctrl.model.narrowing import Limits
from sosctrl.problem.describing import describe
from sosctrl.problem.hybrid import HybridSystem
from sosctrl.problem.intervals import Box, enclose
from sosctrl.problem.modes import read
from sosctrl.problem.plant import plant_of
from sosctrl.problem.statement import Statement

WHILE = "while "  # begins each assumption that holds for a span of time only


@dataclass(frozen=True)
class Verdict:
    """The outcome of :func:`sosctrl.verify`. It is true exactly when the certificate is valid."""

    #: Whether the certificate proves all that it claims.
    valid: bool
    #: ``"lower_bound"``, ``"infeasible"``; with no such theorem, ``"conditional_bound"`` or ``"guarantee"``.
    claim: str
    #: The proved bound; None for any other claim, and for an invalid certificate.
    lower_bound: float | None = None
    #: What was proved, with the problem written out.
    statement: str | None = None
    #: Why the certificate is not valid.
    reason: str | None = None
    #: A bound that is proved only for the trajectories that meet the assumptions.
    conditional_bound: float | None = None
    #: Those assumptions, as relations.
    assumptions: tuple[str, ...] = ()
    #: In place of the lower bound, if the problem is to maximise. The claim is then ``"upper_bound"``.
    upper_bound: float | None = None

    def __bool__(self) -> bool:
        return self.valid

    def __str__(self) -> str:
        return f"Valid. {self.statement}" if self.valid else f"Not valid: {self.reason}"


def verify(certificate: Certificate | PathLike | dict) -> Verdict:
    """Check a certificate in exact and ball arithmetic, with no solver.

    It may be a :class:`Certificate`, a file name or the file's parsed JSON. One that proves less than it
    claims gives a false verdict with the reason. One that cannot be read raises :class:`InputError`.
    """
    if certificate is None:
        raise InputError("there is no certificate to verify; the solution's notes say why")
    if isinstance(certificate, Certificate):
        try:  # the reader is what refuses a NaN or a reversed interval, so nothing gets round it
            certificate = decode(encode(certificate))
        except InputError as error:
            return Verdict(False, certificate.claim, reason=str(error))
        return verdict_on(certificate)
    with located(None if isinstance(certificate, dict) else str(certificate)):
        data = certificate if isinstance(certificate, dict) else read_json(certificate)
        try:
            certificate = decode(data)
        except Unfit as error:
            return Verdict(False, "infeasible" if data["bound"] is None else "lower_bound", reason=str(error))
    return verdict_on(certificate)


def verdict_on(certificate: Certificate) -> Verdict:
    """Of a certificate that has come through the reader."""
    try:
        statement = (model := read(certificate.problem)).overview
        _check_claims(model, certificate)
        about_the_law = _checked_guarantee(model, certificate) if certificate.guarantee else []
    except InputError as error:
        return Verdict(False, certificate.claim, reason=str(error))
    except (ArithmeticError, LookupError, RecursionError, TypeError, ValueError) as error:
        reason = f"a part of it could not be checked ({type(error).__name__}: {shorten(error)})"
        return Verdict(False, certificate.claim, reason=reason)
    theorem, conditional, values = certificate.theorem, certificate.conditional, certificate.values
    assumptions = assumptions_of(statement, conditional.assumed) if conditional and conditional.assumed else ()
    which = "this Taylor model, not the original problem" if statement.taylor else "this problem"
    lines = [
        f"{_in_words(model, theorem)} in {which}:"
        if theorem
        else f"No {'upper' if model.maximises else 'lower'} bound is proved in {which}:"
    ]
    lines.append(describe(model))
    if conditional:
        lines.append(f"Conditional bound: {_in_words(model, conditional).lower()}, if it meets these assumptions:")
        lines += [f"  {assumption}" for assumption in assumptions]
    lines += dict.fromkeys(_about_v(model, value, max(claim.margin for claim in values)) for value in values)
    lines += about_the_law
    bound = certificate.stated(conditional.bound) if conditional else None
    lower, upper = (None, certificate.bound) if model.maximises else (certificate.bound, None)
    return Verdict(True, certificate.claim, lower, "\n".join(lines), None, bound, assumptions, upper)


def _check_claims(model: HybridSystem, certificate: Certificate) -> None:
    theorem, conditional, values = certificate.theorem, certificate.conditional, certificate.values
    if not (theorem or conditional or values or certificate.guarantee) or (theorem and theorem.assumed):
        raise InputError("there must be a theorem, and only the conditional one may make assumptions")
    if conditional and not (conditional.assumed and conditional.bound < math.inf):
        raise InputError("a conditional theorem needs assumptions and a finite bound")
    for claimed in filter(None, (theorem, conditional)):
        _check(model, claimed)
    for value in values:
        if not (margin := proved_margin(model, value)) <= value.margin:
            raise InputError(f"the claimed margin of v is {value.margin!r}, but only {margin!r} is proved")


def _checked_guarantee(model: HybridSystem, certificate: Certificate) -> list[str]:
    """Its claims and its law, in words. Each claim about v has been checked."""
    from sosctrl.certificate.loop_check import confirm_loop, floor_on  # most certificates need none of this
    from sosctrl.certificate.loop_words import claims_in_words, law_in_words

    theorem, plant = certificate.guarantee, plant_of(certificate.problem)
    assert theorem is not None
    v = None if theorem.sheet is None else floor_on(model, certificate.values[theorem.sheet], theorem.starts)
    confirm_loop(plant, theorem, v)
    return [*claims_in_words(plant, theorem, model.maximises), *law_in_words(plant, theorem)]


def _check(model: HybridSystem, theorem: Theorem) -> None:
    bound, losses = proved_bound(model, theorem)
    if not bound >= theorem.bound:
        sign = -1 if model.maximises else 1
        reason = f"the claimed bound is {sign * theorem.bound!r}, but only {sign * bound!r} is proved"
        if theorem.bound == math.inf:
            reason = "infeasibility needs a margin above 0, and none is proved"
        if losses:
            worst = max(losses, key=losses.__getitem__)
            reason += f" (the largest residual, in '{worst}', costs {losses[worst]:.3g})"
        raise InputError(reason)


def _in_words(model: HybridSystem, theorem: Theorem) -> str:
    statement = model.overview
    if theorem.bound == math.inf:
        return "There is no admissible trajectory" + ", from a share of the initial states," * statement.distributed
    if model.maximises:
        subject = "policy has an expected gain of" if statement.distributed else "trajectory gains"
        return f"Every admissible {subject} at most {0 - theorem.bound!r}"
    if statement.distributed:
        return f"Every admissible policy has an expected cost of at least {theorem.bound!r}"
    return f"Every admissible trajectory costs at least {theorem.bound!r}"


def _about_v(model: HybridSystem, claim: ValueClaim, margin: float) -> str:
    assumed = assumptions_of(model.overview, claim.assumed) if claim.assumed else ()
    what, less, bound = ("gain", "plus", "at most v +") if model.maximises else ("cost", "less", "at least v -")
    priced = f", {less} each multiplier times the rest of its integral," if model.overview.integral else ""
    condition = f", if the trajectory keeps to {'; '.join(assumed)}" if assumed else ""
    where = "From every time and state within the cells and limits of a v"
    return f"{where}, the {what} to go{priced} is {bound} {margin!r}{condition}."


def assumptions_of(statement: Statement, limits: Limits) -> tuple[str, ...]:
    """Whatever the limits ask beyond the problem's own bounds."""
    symbols = [*statement.states, *statement.inputs, *(f"{x}(T)" for x in statement.states)]
    stated = statement.state_box + statement.input_box + statement.target_box
    relations = _relations(symbols, limits.states + limits.inputs + limits.target, stated)
    relations += [f"the final time <= {limits.horizon!r}"] * (limits.horizon < enclose(statement.horizon)[0])
    relations += [f"the final time >= {limits.earliest!r}"] * (limits.earliest > 0)
    relations += [f"the integral of {statement.inputs[j]}^2 <= {most!r}" for j, most in limits.energies]
    if limits.transitions < math.inf:
        relations.append(f"at most {limits.transitions} transitions")
    for (first, last), box in limits.corridor:
        if sides := _relations(statement.states, box, statement.state_box):
            relations.append(f"{WHILE}{first!r} <= t <= {last!r}: {', '.join(sides)}")
    return tuple(relations)


def _relations(symbols: Sequence[object], box: Box, stated: Box) -> list[str]:
    return [
        f"{lower!r} <= " * (lower > given[0]) + str(symbol) + f" <= {upper!r}" * (upper < given[1])
        for symbol, (lower, upper), given in zip(symbols, box, stated)
        if lower > given[0] or upper < given[1]
    ]
