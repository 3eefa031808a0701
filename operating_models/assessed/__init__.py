"""A real stock with its recorded data, and the operating model that an assessment makes of it."""
