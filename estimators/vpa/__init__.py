"""Tuned virtual population analysis, after Brooks and Turner (2004)."""
