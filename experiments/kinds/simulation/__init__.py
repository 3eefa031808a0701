"""Simulation-estimation studies: simulate data from a known truth, fit it, and compare."""
