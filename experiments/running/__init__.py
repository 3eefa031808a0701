"""Dividing a study among processes, and gathering what they return."""
