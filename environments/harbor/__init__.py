"""Tasks in the form of Harbor, the runner of Terminal-Bench 2."""
