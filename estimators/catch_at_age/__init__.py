"""The statistical catch-at-age estimator of Forrest et al. (2013, sections 2.3 and 2.4)."""
