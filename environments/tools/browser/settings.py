"""Finds the browser to use, or says what is missing, without importing Playwright."""

import importlib.util
import os
import shutil
import sys
from pathlib import Path
from urllib.parse import urlsplit

from environments.tools.web.addresses import private_allowed
from sandboxes.extras import install_command

_COMMANDS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
_PLAYWRIGHT_BUILDS = (
    "chromium_headless_shell-*/*/chrome-headless-shell",
    "chromium-*/chrome-linux*/chrome",
    "chromium-*/chrome-mac*/*.app/Contents/MacOS/*",
)


def cdp_url() -> str:
    return os.environ.get("BROWSER_CDP_URL", "").strip()


def executable() -> str | None:
    if chosen := os.environ.get("BROWSER_EXECUTABLE_PATH"):
        return shutil.which(os.path.expanduser(chosen))
    return next(filter(None, map(shutil.which, _COMMANDS)), None) or _playwrights_own()


def why_unavailable() -> str | None:
    if importlib.util.find_spec("playwright") is None:
        return f"install the browser extra: {install_command('browser')}"
    if cdp_url():
        return _why_not_cdp()
    if executable():
        return None
    if os.environ.get("BROWSER_EXECUTABLE_PATH"):
        return "BROWSER_EXECUTABLE_PATH names no executable file"
    return (
        "no Chromium: install your system's package or run `playwright install chromium`, "
        "or set BROWSER_EXECUTABLE_PATH or BROWSER_CDP_URL"
    )


def _why_not_cdp() -> str | None:
    try:
        parts = urlsplit(cdp_url())
    except ValueError:
        parts = urlsplit("")
    if parts.scheme not in ("http", "https", "ws", "wss") or not parts.hostname:
        return "BROWSER_CDP_URL must be an http, https, ws or wss URL"
    if parts.hostname not in ("localhost", "127.0.0.1", "::1") and not private_allowed():
        return (
            "a browser on another machine cannot be kept from private addresses: "
            "point BROWSER_CDP_URL at localhost, or set HERMES_ALLOW_PRIVATE_URLS=true"
        )
    return None


def _playwrights_own() -> str | None:
    cache = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    default = Path("~/Library/Caches" if sys.platform == "darwin" else cache, "ms-playwright")
    root = Path(os.path.expanduser(os.environ.get("PLAYWRIGHT_BROWSERS_PATH") or default))
    for pattern in _PLAYWRIGHT_BUILDS:
        if builds := sorted(root.glob(pattern)):
            return str(builds[-1])
    return None
