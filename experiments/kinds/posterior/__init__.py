"""Posteriors of catch-at-age models fitted to a stock's recorded data."""
