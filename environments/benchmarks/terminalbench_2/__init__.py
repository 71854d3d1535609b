"""Terminal-Bench 2, and any other tasks in its forms."""
