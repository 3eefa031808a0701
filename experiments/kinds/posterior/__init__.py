"""Posteriors from a stock's recorded data, or from one simulated data set."""
