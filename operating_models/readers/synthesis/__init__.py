"""Stock Synthesis runs, as conditioned operating models."""
