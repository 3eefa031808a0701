"""How density-dependent mortality changes equilibrium (Forrest et al. 2013, section 2.2)."""
