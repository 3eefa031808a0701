"""Which new data would make density-dependent mortality estimable."""
