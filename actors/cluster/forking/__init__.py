"""Starts an embedded cluster's workers as forks of processes that have done their imports.

Imports are nearly all of a run's start-up. This way each is paid once, while the driver checks the
run. Whenever a fork would differ from a new Python, the worker is a new Python.
"""
