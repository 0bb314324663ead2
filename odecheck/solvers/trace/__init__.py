"""Run Python on symbols to get an expression graph."""
