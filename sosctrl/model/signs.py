"""Proving that a polynomial keeps its sign on a set, by subdividing the unit box."""

from collections.abc import Sequence

from flint import fmpq, fmpq_mpoly

from sosctrl.model.enclosed import Enclosed, norm

_BOXES = 4000


def signed_floor(function: Enclosed, nonnegative: Sequence[fmpq_mpoly]) -> fmpq | None:
    """A number between zero and every value of the function, where all of ``nonnegative`` hold.

    None if the function may vanish or change sign there.
    """
    used = {i for i, degree in enumerate(function.middle.degrees()) if degree > 0}
    relevant = [g for g in nonnegative if any(g.degrees()[i] > 0 for i in used)]
    variables = function.middle.context().gens()
    axes = sorted(used.union(*({i for i, d in enumerate(g.degrees()) if d > 0} for g in relevant)))
    pending = [(0, [function.middle, *relevant])]
    floors: list[fmpq] = []
    for _ in range(_BOXES):
        if not pending:
            floors = floors or [norm(function.middle)]  # on an empty set any number will do
            return min(floors, key=abs) if min(floors) > 0 or max(floors) < 0 else None
        depth, (value, *conditions) = pending.pop()
        if any(sum(_centre_and_spread(g)) < 0 for g in conditions):
            continue
        centre, spread = _centre_and_spread(value)
        margin = abs(centre) - spread - norm(function.error)
        if margin > abs(centre) / 8:
            floors.append(margin if centre > 0 else -margin)
        elif not axes or depth > 40 * len(axes):
            return None
        else:
            axis = axes[depth % len(axes)]
            for side in (-1, 1):
                half = [(z + side) / 2 if i == axis else z for i, z in enumerate(variables)]
                pending.append((depth + 1, [p.compose(*half) for p in (value, *conditions)]))
    return None


def _centre_and_spread(polynomial: fmpq_mpoly) -> tuple[fmpq, fmpq]:
    centre = polynomial[(0,) * polynomial.context().nvars()]
    return centre, norm(polynomial) - abs(centre)
