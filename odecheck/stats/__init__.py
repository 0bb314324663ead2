"""Weights, weighted summaries and convergence. Plain arrays; no ODEs."""
