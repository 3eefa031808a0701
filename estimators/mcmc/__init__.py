"""Posterior sampling for the catch-at-age estimator."""
