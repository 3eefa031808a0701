"""The factorial of VPAs and projections of Brooks and Turner (2004)."""
