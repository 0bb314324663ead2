"""Arrays in, trajectories out. Draws run along the last axis throughout."""
