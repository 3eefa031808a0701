"""The Pella-Tomlinson surplus production model, with observation error and any process error."""
