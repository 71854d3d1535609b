"""The browser tools: one Chromium for each process, and one context in it for each episode."""

from environments.tools.browser import tools  # noqa: F401  Importing it registers them.
