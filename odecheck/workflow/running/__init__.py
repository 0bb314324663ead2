"""Blocks of draws, the workers that solve them, and the cache."""
