"""Stocks from files."""
