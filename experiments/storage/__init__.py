"""Results on disk: a run's tables and manifest, and the saved outputs of its jobs."""
