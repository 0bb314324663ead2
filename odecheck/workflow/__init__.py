"""The order of an audit, its record, and what follows from a verdict."""
