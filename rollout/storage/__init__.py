"""The run folder, on a disk or at a URL. A file or checkpoint is written atomically.

It imports nothing of the driver but its config.
"""
