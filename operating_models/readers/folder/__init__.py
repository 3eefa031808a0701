"""jaxmse's own stock folders: a `stock.toml` and its tables."""
