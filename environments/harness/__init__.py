"""Trains a command-line agent that runs inside the episode's sandbox, with the network off.

A small relay listens on the sandbox's own loopback, and passes connections on over its standard
input and output. `inside` holds it and the agent's process, `tunnel` serves those connections from
the episode's endpoint, and `run` joins the two.
"""
