"""Keeps each role at its configured count of actors while nodes join, drain and die.

It imports no actor's class.
"""
