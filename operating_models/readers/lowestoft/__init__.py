"""Lowestoft (ICES) files, and SAM's folders of them."""
