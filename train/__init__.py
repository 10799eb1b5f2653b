"""Training entry point, and evaluation and export of what it trains."""
