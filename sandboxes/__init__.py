"""Isolated places where an episode runs commands."""
