"""Growth rates from life history, beside published ones (McAllister 2004)."""
