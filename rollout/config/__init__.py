"""A run's config: its schema, how Hydra composes it, and which changes a resumed run allows.

It imports neither Ray nor torch, so a mistake in it is refused at once.
"""
