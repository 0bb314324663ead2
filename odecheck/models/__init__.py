"""Declared models, Stan programs and approximations, behind the protocol in `target`."""
