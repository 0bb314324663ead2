"""Weights, weighted summaries and the rules of the verdict. Plain arrays; no ODEs."""
