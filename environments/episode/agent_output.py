"""Copies what `run_agent` returned, so that it can travel to the reward's process."""

import logging
import pickle
from typing import Any

from environments.episode.items import BadItem, pickled

log = logging.getLogger(__name__)

MAX_OUTPUT_BYTES = 16 * 2**20
_warned: set[type] = set()


def portable(output: Any) -> Any:
    """Returns None for a value that cannot travel, since most rewards never read it."""
    try:
        data = pickled(output, "output", "run_agent")
        if len(data) <= MAX_OUTPUT_BYTES:
            return pickle.loads(data)
        cause = f"the output from run_agent is over {MAX_OUTPUT_BYTES // 2**20} MiB"
    except BadItem as error:
        cause = str(error)
    except Exception as error:
        cause = f"the output from run_agent cannot be unpickled: {type(error).__name__}: {error}"
    if type(output) not in _warned:
        _warned.add(type(output))
        log.warning(f"result.agent_output is None, as {cause}. Return only what the reward needs.")
    return None
