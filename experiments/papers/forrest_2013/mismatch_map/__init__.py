"""Where ignoring density-dependent mortality misleads an assessment, and about what."""
