"""How well procedures do, and tuning them to do better."""
