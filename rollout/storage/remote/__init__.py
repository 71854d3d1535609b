"""A run folder at a URL: the store, the lease on it, and the copy that follows a staging folder."""
