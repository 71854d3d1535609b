"""Public benchmarks, as environments."""
