"""A user's own assessment: a plain Python function, run once for each data set."""
