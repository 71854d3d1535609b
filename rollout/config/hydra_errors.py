"""Puts an error of Hydra or OmegaConf in one line that names the key and the fix."""

import re

from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import errors

from environments.data.redaction import is_secret

MAX_CHARS = 400
_LIST_FOR_MAPPING = "a list stands where `key: value` lines belong, or the reverse"
_ESCAPE = "`${` begins a reference to another key. For the text itself, write `\\${`"


def explain_error(error: BaseException) -> str:
    if isinstance(error, MissingConfigException):
        group, _, name = (error.missing_cfg_file or "").rpartition("/")
        options = f" Choose from: {', '.join(error.options)}" if error.options else ""
        return f"unknown {group or 'config'} {_one_line(name)!r}.{options}"
    if isinstance(error, OverrideParseException):
        return _explain_override(error.override)
    if ambiguous := re.match(r"Ambiguous value for argument '(.*)", str(error)):
        return f"{_explain_override(ambiguous[1])}. A list is [a,b], and a sweep takes --multirun"
    cause = error.__cause__ or error
    if isinstance(cause, RecursionError) or "RecursionError" in str(cause):
        return "a value's lists, mappings or references are nested too deep"
    if isinstance(cause, errors.OmegaConfBaseException) and cause.full_key:
        return explain_value(cause.full_key, cause)
    said = re.sub(r"\w+ raised while composing config:|\n +(full_key|\w+_type)\b.*", "", str(error))
    said = re.sub(r"Cannot merge \w+Config with \w+Config", _LIST_FOR_MAPPING, said)
    if merging := re.match("Error merging override ([^=]*)", said):
        said = f"{merging[1].lstrip('+')}: {_first_line(cause)}"
    return _one_line(said) or f"the config cannot be composed ({type(error).__name__})"


def _explain_override(override: str) -> str:
    """Hydra's own words would show the value, which may be a key."""
    key, has_value, _ = override.lstrip("+").partition("=")
    if not has_value:
        return f"{_one_line(key)!r} is not an override, which is written KEY=VALUE"
    return (
        f"{_one_line(key)}: the override cannot be read. Text with punctuation "
        """needs quotes inside the shell's, as in "KEY='a, b'\""""
    )


def explain_value(key: str, error: Exception) -> str:
    if isinstance(error, errors.MissingMandatoryValue):
        problem = "it is `???`, and needs a value"
    elif isinstance(error, errors.GrammarParseError):
        problem = f"its `${{...}}` cannot be read. {_ESCAPE}"
    elif isinstance(error, errors.InterpolationKeyError | errors.UnsupportedInterpolationType):
        detail = "" if is_secret(key.rpartition(".")[2]) else f"{_first_line(error)}. "
        problem = detail + _ESCAPE
    elif "RecursionError" in str(error):
        problem = "its references are nested too deep"
    else:
        problem = re.sub(r"^\w+ raised while resolving interpolation: ", "", _first_line(error))
    return f"{_one_line(key)}: {problem}"


def _first_line(error: BaseException) -> str:
    """The rest says where in OmegaConf it happened, or where Hydra's manual is."""
    return _one_line(str(error).partition("\n")[0])


def _one_line(text: str) -> str:
    line = " ".join(text.split())
    return line if len(line) <= MAX_CHARS else f"{line[:MAX_CHARS]}..."
