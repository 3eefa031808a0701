"""Fitting a real stock, and reporting on it."""
