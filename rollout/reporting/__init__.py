"""What a run tells its user: metrics, console lines, warnings and trackers.

Nothing here changes what is trained. It imports neither preflight nor jobs.
"""
