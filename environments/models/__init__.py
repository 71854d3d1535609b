"""Clients of model servers, and the `self.server` that environments reach them through."""
