"""The jobs for a problem with modes, or with waypoints at free times."""
