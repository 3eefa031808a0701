"""`jaxmse advise`: status and catch limits, from a fit or a Stock Synthesis run."""
