"""Move the draws of a fit that weights cannot correct to the true posterior."""
