"""The settings of ``refine``'s search."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    """All that decides which program is solved next, and when the search stops. No proof rests on any of it.

    Work is counted in the units of ``meter.py``, about a second each. Effort is about the operations of one iteration
    of a program. What a move is expected to gain before it is tried stands with the move.
    """

    #: The moves and heuristics that are never used. ``benchmarks/ablation.py`` takes each out in turn.
    without: frozenset[str] = frozenset()
    #: Whether the laws are run from starts in the region. A guarantee has no use for that.
    judges_laws: bool = True

    # Choosing a move
    #: The first program has at most this work in an iteration, for each group of states.
    first_work: float = 3e9
    #: The share of the gap that was asked for which the next move should reach.
    aim: float = 0.7
    #: Above this effort, a hierarchy gets more patience.
    dear: float = 2e9
    #: A split is considered once a program takes this share of the memory.
    crowded: float = 0.4
    #: A move that leaves more than this share of the gap has stopped helping. One that leaves less lets others gain.
    stuck: float = 0.75
    #: A move that should close the gap goes first, unless its effort is this many times that of the last program.
    finishing_growth: float = 8.0
    #: A move is made if it is predicted to take at most this many times the work that is left.
    overrun: float = 1.2
    #: A hierarchy ends after so many programs in a row that narrow nothing; two more where other moves are to come.
    patience: int = 4

    # The upper bound
    #: So many guesses are tried at a time, where a local minimum may be what keeps the gap open.
    guesses: int = 8
    #: The gap above which that is suspected.
    suspicious: float = 0.01
    #: So many more rounds of them follow the last program, while no trajectory is confirmed.
    insistence: int = 6
    #: Beside a program of this much work, a closed loop and a local solve do not count.
    quick: float = 2.0

    # Boxes
    #: A trajectory that is cheaper by this share is worth new boxes.
    retighten: float = 0.03
    #: How often a box with exits may grow.
    growths: int = 8
    #: Each count of transitions gets its own nodes only while there are at most so many in all.
    most_counted: int = 80

    # Sharing the work
    #: A hierarchy that is behind gets so many times less work than the leader, or more as it lags.
    handicap: float = 4.0
    #: A branch is solved only until its bound is within this share of the gap that was asked for. One whose own gap is
    #: below this share of the worst branch's can wait.
    pruning: float = 0.5
    #: Ever stronger assumptions, each with the share of the work after which it is taken up: the least that allow a
    #: program; a box; and a corridor that reaches so far beyond the trajectory.
    #: Each also comes when nothing else can go on. Later than this, the clock of a busy machine would come first.
    assumptions: tuple[tuple[float, float | None], ...] = ((0.6, None), (0.6, None), (0.8, 0.1))
    #: Below this proved gap, the work goes to the proof for as long as that can go on.
    near: float = 0.1
    #: Those shares are of the time limit's work, but of no more than this.
    usual_work: float = 600.0

    # Stopping where there is no upper bound
    #: A mean that is right to the gap can hide larger errors in v, so the gap is divided by this.
    mean_margin: float = 30.0

    def allows(self, heuristic: str) -> bool:
        """Asked where a heuristic is about to act."""
        return heuristic not in self.without
