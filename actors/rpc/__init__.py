"""Calls between actors. Every call has a deadline, and every failure names the actor.

It knows nothing of what the actors do.
"""
