"""The trainer's ranks, their recovery, and the sync of weights to the engines.

It knows nothing of episodes.
"""
