"""The run folder, on a disk or at a URL. A file or checkpoint appears whole or not at all.

It imports nothing of the driver but its config.
"""
