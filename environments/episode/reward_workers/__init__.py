"""Runs rewards on the main thread of forked processes, which can be stopped."""
