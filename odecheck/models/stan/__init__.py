"""Audit a Stan program as it is."""
