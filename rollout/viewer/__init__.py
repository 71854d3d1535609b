"""`rollout view`: a local web page that reads run folders, and never writes to them."""
