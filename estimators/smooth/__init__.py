"""What follows for any estimator that minimises a smooth function of a parameter vector."""
