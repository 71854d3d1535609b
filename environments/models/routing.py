"""Keeps the experts that sampled a sequence as JSON values, a piece for each reply.

The pieces' rows follow one another from the sequence's first token, each `[layers, experts]`. The
last token has no row, since no model has read it. `train/samples.py` reads the pieces back.
"""

import base64
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

ROUTING = "routing"
"""The key of the pieces, in a node's metadata and in a sequence's `overrides`."""

Piece = dict[str, Any]


def as_piece(rows: "np.ndarray") -> Piece:
    data = base64.b64encode(rows.tobytes()).decode()
    return {"shape": list(rows.shape), "dtype": rows.dtype.name, "data": data}


def routed_tokens(pieces: Sequence[Piece]) -> int:
    return sum(piece["shape"][0] for piece in pieces)


def routing_mark(pieces: Sequence[Piece] | None) -> dict[str, list[Piece]]:
    """Without pieces there is no key, so that runs which replay nothing store nothing."""
    return {ROUTING: list(pieces)} if pieces else {}


def without_routing(marks: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in marks.items() if key != ROUTING}
