"""Verifying a certificate, and saying in words what it proves."""

from dataclasses import dataclass

from sosctrl.certificate.check import proved_bound
from sosctrl.certificate.format import Certificate, decode
from sosctrl.errors import InputError, located
from sosctrl.files import PathLike, read_json
from sosctrl.problem.describing import describe
from sosctrl.problem.reading import interpret


@dataclass(frozen=True)
class Verdict:
    """The outcome of :func:`sosctrl.verify`. It is true exactly when the certificate is valid."""

    #: Whether the certificate proves its claim.
    valid: bool
    #: ``"lower_bound"`` or ``"infeasible"``.
    claim: str
    #: The proved bound; None for a claim of infeasibility or an invalid certificate.
    lower_bound: float | None = None
    #: What was proved, with the problem written out.
    statement: str | None = None
    #: Why the certificate is not valid.
    reason: str | None = None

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
    if isinstance(certificate, dict):
        certificate = decode(certificate)
    elif not isinstance(certificate, Certificate):
        with located(str(certificate)):
            certificate = decode(read_json(certificate))
    claimed = certificate.bound
    claim = "infeasible" if claimed is None else "lower_bound"
    try:
        bound, losses = proved_bound(certificate)
    except InputError as error:
        return Verdict(False, claim, reason=str(error))
    if not (bound > 0 if claimed is None else bound >= claimed):
        worst = max(losses, key=losses.__getitem__)
        wanted = "infeasibility needs a margin above 0" if claimed is None else f"the claimed bound is {claimed!r}"
        reason = (
            f"{wanted}, but only {bound!r} is proved (the largest residual, in '{worst}', costs {losses[worst]:.3g})"
        )
        return Verdict(False, claim, reason=reason)
    statement = interpret(certificate.problem)
    if claimed is None:
        theorem = "There is no admissible trajectory"
        theorem += ", from a share of the initial states," if statement.distributed else ""
    elif statement.distributed:
        theorem = f"Every admissible policy has an expected cost of at least {claimed!r}"
    else:
        theorem = f"Every admissible trajectory costs at least {claimed!r}"
    model = "this Taylor model, not the original problem" if statement.taylor else "this problem"
    return Verdict(True, claim, claimed, f"{theorem} in {model}:\n{describe(statement)}")
