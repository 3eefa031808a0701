"""Stock folders and fits on disk: writing them, and reading them as operating models."""
