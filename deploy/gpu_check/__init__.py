"""`make gpu-check` runs the tests that are marked `gpu`, and writes one report to send."""
