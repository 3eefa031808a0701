"""The Laplace approximation to the marginal likelihood of a catch-at-age model."""
