"""Fitting, errors and draws for any estimator that minimises a smooth function of a vector."""
