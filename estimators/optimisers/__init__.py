"""Bounded minimisers that run inside compiled code and report a status, never an exception."""
