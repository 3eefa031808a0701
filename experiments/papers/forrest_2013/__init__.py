"""Forrest et al. (2013): density-dependent mortality that acts during bycatch."""
