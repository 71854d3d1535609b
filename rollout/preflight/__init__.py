"""Checks the model, the environments and the engine, and builds the plan that actors start from.

Whatever can be refused is refused here, before any actor starts. It imports no job.
"""
