"""Marks in a group's tokens, which environments write and the trainer reads."""

NOT_SAMPLED = -100
"""The mask of a token that the policy did not sample, and which therefore carries no loss."""
PLACEHOLDER = "placeholder_tokens"
"""The key that marks a group, in `group_overrides`, whose server gave text but no tokens."""
