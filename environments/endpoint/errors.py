"""The endpoint's errors, in each API's own shape, and the one that agents raise."""

from typing import Any

CONTEXT_FULL = "context_length_exceeded"
_ANTHROPIC_TYPES = {
    401: "authentication_error",
    404: "not_found_error",
    413: "request_too_large",
    500: "api_error",
}


class PolicyError(Exception):
    """An agent raises this when the model's mistake ends it. The episode is scored, not lost."""


class Refused(Exception):
    """The endpoint turns this into an error response."""

    def __init__(self, status: int, code: str, message: str) -> None:
        super().__init__(message)
        self.status, self.code = status, code

    def for_openai(self) -> dict[str, Any]:
        kind = "server_error" if self.status >= 500 else "invalid_request_error"
        return {"error": {"message": str(self), "type": kind, "code": self.code, "param": None}}

    def for_anthropic(self) -> dict[str, Any]:
        kind = _ANTHROPIC_TYPES.get(self.status, "invalid_request_error")
        # Its errors have no code, so its clients know a full window by these words.
        message = f"prompt is too long: {self}" if self.code == CONTEXT_FULL else str(self)
        return {"type": "error", "error": {"type": kind, "message": message}}
