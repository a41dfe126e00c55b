"""Models that users have already, as the arguments of a problem."""
