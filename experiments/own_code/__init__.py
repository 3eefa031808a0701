"""Loading the Python files that a user names in a study."""
