"""Reading solutions back."""

from sosctrl.errors import located
from sosctrl.files import PathLike, read_json
from sosctrl.output import decoding
from sosctrl.output.rechecking import checked
from sosctrl.solution.solution import Solution, unpickled

decode = unpickled  # pickles of release 0.1 look for it here


def load_solution(path: PathLike) -> Solution:
    """Read a solution that :meth:`Solution.save` or ``--out`` wrote. Both of its bounds are checked again."""
    with located(str(path)):
        return Solution(checked(decoding.decode(read_json(path))).with_contradiction_reported())
