"""One module for each place where sandboxes can run."""
