"""Decision tables: management options against states of nature."""
