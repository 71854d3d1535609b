"""The actors that run and score episodes, and the dispatcher that sends episodes to them.

They may call the engines, and know nothing of the trainer.
"""
