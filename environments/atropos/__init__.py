"""Compatibility with Atropos: its scripts, its run-api, and hooks that build their own groups."""
