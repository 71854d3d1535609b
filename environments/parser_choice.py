"""Settles `env.tool_call_parser` for a model, so that no run trains on calls that nobody reads."""

import logging
from contextlib import suppress

from environments.data.text_files import InputError
from parsers import detect_parser, get_parser
from parsers.bridge import TemplateError, TokenBridge
from parsers.detection import parser_for_tool_list
from parsers.registry import AUTO, FALLBACK
from parsers.round_trip import RoundTrip

log = logging.getLogger(__name__)

_KEY = "env.tool_call_parser"


def known_parser(name: str) -> str:
    try:
        get_parser(name)
    except KeyError as error:
        raise InputError(f"{_KEY}: {error.args[0]}") from None
    return name


def choose_parser(name: str, bridge: TokenBridge) -> str:
    """The parser for a model that is offered tools.

    If the template's own call does not read back, `auto` raises InputError. A named parser is kept
    with a warning, since a model may have been taught another format than its template's.
    """
    try:
        trip = RoundTrip(bridge)
    except TemplateError as error:
        name = _guessed(bridge, error) if name == AUTO else known_parser(name)
        log.warning(
            f"The parser {name} is untested, because the chat template writes no call to read "
            f"back. If the model writes another format, set {_KEY}."
        )
        return name
    if name != AUTO:
        if fault := trip.fault(known_parser(name)):
            best = trip.best_parser()
            written = f"{best} calls" if best else f"calls such as {trip.text!r:.200}"
            log.warning(
                f"The chat template writes {written}, and the parser reads {name}. Given such a "
                f"call, it {fault}.{f' Set {_KEY}=auto.' if best else ''}"
            )
        return name
    if best := trip.best_parser():
        log.info(f"Tool-call parser: {best}, picked from the model's chat template.")
        return best
    nearest = _detected(bridge)
    how = f" ({nearest} {trip.fault(nearest)})" if nearest else ""
    raise _refusal(f"no parser reads back the template's own call, {trip.text!r:.300}{how}")


def parser_without_tools(bridge: TokenBridge, *, may_bring_tools: bool) -> str:
    """The parser tells the thought from the answer. No call is certain, so nothing is refused."""
    if may_bring_tools and bridge.writes_calls:
        try:
            return choose_parser(AUTO, bridge)
        except InputError as error:
            log.warning(f"If the agent brings tools, their calls will not be read. {error}.")
    return reading_parser(bridge) or FALLBACK


def reading_parser(bridge: TokenBridge) -> str | None:
    """The parser that reads back the template's own call, if there is both."""
    with suppress(TemplateError):
        return RoundTrip(bridge).best_parser()
    return None


def _guessed(bridge: TokenBridge, error: TemplateError) -> str:
    """What `auto` stands for where the template writes no call to read back."""
    if detected := _detected(bridge):
        return detected
    if family := parser_for_tool_list(bridge.template_source):
        raise InputError(
            f"{_KEY}=auto: the chat template writes no tool calls, so no parser can be tested on "
            f"it. It lists tools as the {family} family does, so set {_KEY}={family}"
        )
    if bridge.writes_calls:
        raise _refusal(f"no parser can be tested, because {error}")
    return FALLBACK


def _detected(bridge: TokenBridge) -> str | None:
    with suppress(ValueError):
        return detect_parser(bridge.template_source)
    return None


def _refusal(problem: str) -> InputError:
    return InputError(
        f"{_KEY}=auto: {problem}. Register a parser for this format, or give the model a template "
        f"with a known one, such as model.chat_template=chatml-tools. To run regardless, name a "
        f"parser, as in {_KEY}={FALLBACK}"
    )
