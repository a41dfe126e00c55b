"""Trajectories: simulating them, improving them and checking them."""
