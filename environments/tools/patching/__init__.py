"""The patch tool. Its work grows linearly with its input, and is done off the event loop."""

from environments.tools.patching import tool  # noqa: F401
