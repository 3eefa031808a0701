"""`jaxmse reference-points`: stochastic FMSY, its range, Fp.05 and Flim."""
