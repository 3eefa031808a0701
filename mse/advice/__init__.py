"""From an assessed population to catch limits (Goethel and Smith 2018)."""
