"""Checks on a fit. Each takes the estimator, the data, and usually the fit."""
