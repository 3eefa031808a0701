"""Estimators compared on the same data, and the findings of a paper put to the test."""
