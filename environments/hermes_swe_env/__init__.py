"""Python problems, rewarded by their tests."""
