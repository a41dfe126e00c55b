"""How ``refine`` goes on: hierarchies of relaxations, their moves, and the scheduler."""
