"""The rewards that a config can name: built-in ones, an LLM judge, and users' functions."""
