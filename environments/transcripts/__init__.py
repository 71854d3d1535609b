"""Reads recorded episodes, and shows them as text or HTML. All that a model wrote is escaped."""
