"""The commands that do work: train, evaluate, process, serve, episode and doctor.

Jobs may import every other part of the driver. Only the command line and the API import them.
"""
