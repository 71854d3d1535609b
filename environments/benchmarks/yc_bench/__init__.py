"""YC-Bench: a simulated year or more of running a start-up."""
