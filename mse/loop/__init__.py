"""The closed loop: observe, estimate, decide, implement, step."""
