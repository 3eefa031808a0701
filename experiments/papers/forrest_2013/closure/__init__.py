"""The power of closing some grounds to bycatch, as an experiment."""
