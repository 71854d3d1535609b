"""Released names, which now live in `environments.harbor`."""

from environments.harbor.verifier import LOGS, Verdict, verify

__all__ = ["LOGS", "Verdict", "verify"]
