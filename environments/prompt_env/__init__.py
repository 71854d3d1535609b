"""A data set of prompts as an environment, scored by rewards that the config names."""
