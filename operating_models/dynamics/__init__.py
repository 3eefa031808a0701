"""One year's step, shared by simulation, estimation and projection."""
