"""Reference points from long random simulations, as ICES finds them with eqsim."""
