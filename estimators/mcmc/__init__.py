"""Posterior sampling for any smooth estimator."""
