"""Runs an environment in one process, without Ray: `python my_env.py serve|process|evaluate`."""
