"""The chores. A pair of names is either held out or trained on, never both."""

import itertools
import random
from dataclasses import dataclass

NAMES = (
    *("apple", "bread", "cloud", "delta", "eagle", "flame", "grape", "house"),
    *("ivory", "jelly", "koala", "lemon", "mango", "night", "ocean", "piano"),
    *("queen", "river", "stone", "tiger", "union", "viola", "whale", "zebra"),
)
REQUESTS = {
    "write": "Write {} to {}",
    "copy": "Copy {} to {}",
    "rename": "Rename {} to {}",
    "append": "Append {} to {}",
}
TOOLSETS = ["terminal", "file"]

_PAIRS = list(itertools.permutations(NAMES, 2))
random.Random(0).shuffle(_PAIRS)
HELD_OUT_PAIRS, TRAINING_PAIRS = _PAIRS[:64], _PAIRS[64:]


@dataclass(frozen=True)
class Chore:
    kind: str
    source: str
    target: str

    @property
    def request(self) -> str:
        return REQUESTS[self.kind].format(self.source, self.target)

    def files_before(self) -> dict[str, str]:
        return {name: f"about {name}\n" for name in (self.source, self.target)}

    def files_after(self) -> dict[str, str | None]:
        """None stands for a file that must be gone."""
        source, target = self.files_before().values()
        written = {"write": self.source, "append": target + source}.get(self.kind, source)
        return {self.target: written, self.source: None if self.kind == "rename" else source}


def training_chore(rng: random.Random) -> Chore:
    return Chore(rng.choice(list(REQUESTS)), *rng.choice(TRAINING_PAIRS))


def held_out_chores() -> list[Chore]:
    return [Chore(kind, *pair) for pair in HELD_OUT_PAIRS for kind in REQUESTS]
