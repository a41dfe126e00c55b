"""The search: every choice of boxes, variables, degrees and cuts. It may be as heuristic as it likes."""
