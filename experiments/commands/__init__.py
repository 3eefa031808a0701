"""What is done to one real stock: check it, import it, fit it, or advise on it."""
