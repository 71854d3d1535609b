"""Models as they are published: what their config says, and how their weights lie on disk."""
