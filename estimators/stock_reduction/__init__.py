"""Stock reduction analysis: the discrete model, driven by catches (McAllister 2005)."""
