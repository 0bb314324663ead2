"""Text, plots and pages from a result's tables."""
