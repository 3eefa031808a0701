"""The Pella-Tomlinson surplus production model, with observation error."""
