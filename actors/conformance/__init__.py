"""Checks, on a tiny random copy, that a model family trains exactly from its load to its export."""
