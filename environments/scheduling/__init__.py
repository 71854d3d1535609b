"""Draws tasks, rolls them out in groups, and builds batches within the staleness bound.

It reaches episodes only through a `Dispatcher`, so it needs no Ray.
"""
