"""The Ray cluster and its nodes: connecting, placing actors, autoscaling and health checks.

It imports no actor's class.
"""
