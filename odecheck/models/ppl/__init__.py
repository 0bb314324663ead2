"""PyMC and NumPyro models as they are, with their solver calls taken over while they run."""
