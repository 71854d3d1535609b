"""Reads and writes users' files: rows, text in any usual encoding, and JSON Lines.

Bad input raises InputError with its file and line. It imports nothing that runs an episode.
"""
