"""The JAX machinery: compiling, batching, roots and random draws. It knows nothing of fish."""
