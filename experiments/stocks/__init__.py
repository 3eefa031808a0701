"""Checking stocks, and saving them and their operating models."""
