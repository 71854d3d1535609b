"""The other side of each comparison. Each runs as a process of its own."""
