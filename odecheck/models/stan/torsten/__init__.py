"""Torsten's functions, written in Stan."""
