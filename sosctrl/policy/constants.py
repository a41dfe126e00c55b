"""The thresholds of ``refine``'s policy. Each move has its own prior in its file under ``moves``."""

# Choosing a move
AIM = 0.7  # of the gap that was asked for: what the next move should reach
DEAR = 2e9  # effort below which a larger program is cheaper than a shrinking or a split
OPENING = 0.75  # a move that shrinks the gap by this factor lets the others gain again
HOPELESS_GAP = 0.95  # all gaps beyond this count alike
STUCK = 0.7  # pieces that shrink the gap by no more than this have stopped helping
FINISHING_GROWTH = 8  # a move that should close the gap goes first, unless it is this many times the last in effort
LEAST_GROWTH = 1.6  # no program is taken to cost less than this many times the last
OVERRUN = 1.2  # a move is made if it is predicted to take at most this many times the work that is left

# The upper bound
GUESSES = 8  # tried at a time, where a local minimum may be what keeps the gap open
SUSPICIOUS = 0.01  # the gap above which that is suspected
SUSPICIOUS_AFTER = (1, 3)  # after so many programs, and later after each that gains nothing
GAINING = 0.6  # while a program shrinks the gap by this factor, it is the lower bound that is behind
QUICK = 2.0  # the work of a program, beside which a closed loop and a local solve count
IDLE_BEFORE_SHARPENING = 2  # after so many programs that gain nothing, the mesh is refined whatever its error

# Boxes
RESURVEY = 0.03  # a trajectory that is this much cheaper is worth new boxes
MOST_GROWTHS = 8  # of a box with exits
TURNS = 10  # gaps: with more than this left, an angle that the relaxation turns too far is kept as a variable

# Sharing the work between tracks
HANDICAP, MOST_LAG = 4, 30  # a track that is behind gets so many times less work than the leader, or as it lags
BEHIND = 0.5  # of the worst branch's gap: a branch with less can wait
PRUNING = 0.5  # of the gap: a branch is solved only until its bound is this near the best trajectory
TOLLED = 0.05  # of the gap: tolls this large show that the cap on transitions binds, so that they are worth counting
MOST_COUNTED = 80  # nodes times the cap: beyond this, transitions are not counted

# Ever stronger assumptions: the least that allow a program, if there is none; a box; and corridors that reach so far
# beyond the trajectory. Each is taken up after its share of the work, or when nothing weaker can go on, unless a weaker
# one has closed the gap.
ASSUMPTIONS = ((0.3, None), (0.3, None), (0.5, 0.2), (0.75, 0.05))
NEAR, RESPITE = 5, 0.2  # a track within so many gaps of closing puts each off by this share
USUAL_WORK = 600  # a longer limit does not put them off

# Stopping where there is no upper bound
CREEPING = 10  # gaps: a regulator's search ends if a program gains less, and would need several more
MEAN_MARGIN = 30  # a mean that is right to the gap can hide larger errors in v, so the gap is divided by this
