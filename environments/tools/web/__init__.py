"""The web_search and web_extract tools, and the rule on which addresses a model may reach."""

from environments.tools.web import tools  # noqa: F401  Importing it registers them.
