"""OpenThoughts-TBLite, a quicker stand-in for Terminal-Bench 2."""
