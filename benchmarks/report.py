"""A benchmark's options, and its result as text and as a line of JSON."""

import argparse
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median, quantiles
from typing import Any, Self


@dataclass(frozen=True)
class Options:
    smoke: bool = False
    rounds: int | None = None
    out: Path | None = None
    overrides: Sequence[str] = ()

    @classmethod
    def parse(cls, arguments: Sequence[str] | None = None) -> Self:
        parser = flags_parser()
        parser.add_argument("overrides", nargs="*", help="key=value, for our side's jobs")
        return cls(**vars(parser.parse_intermixed_args(arguments)))

    def rounds_or(self, usual: int = 3) -> int:
        return self.rounds or (1 if self.smoke else usual)


def flags_parser() -> argparse.ArgumentParser:
    def rounds(text: str) -> int:
        if not text.isdecimal() or int(text) < 1:
            raise argparse.ArgumentTypeError(f"must be a whole number from 1, not {text!r}")
        return int(text)

    parser = argparse.ArgumentParser()
    parser.add_argument("--smoke", action="store_true", help="a tiny size, which gives no figure")
    parser.add_argument("--rounds", type=rounds, help="how often the two sides take turns")
    parser.add_argument("--out", type=Path, help="a file for one JSON object a line")
    return parser


@dataclass
class Side:
    label: str
    samples: list[float] = field(default_factory=list)
    start_up: list[float] = field(default_factory=list)
    """Seconds, once for each launch."""

    @property
    def spread(self) -> list[float]:
        """The quartiles of many samples, or the least and greatest of a few."""
        if len(self.samples) < 20:
            return [min(self.samples), max(self.samples)]
        return quantiles(self.samples)[::2]

    def summary(self, unit: str) -> str:
        low, high = self.spread
        text = f"{median(self.samples):.4g} {unit}"
        if len(self.samples) > 1:
            text += f" ({low:.4g} to {high:.4g}, {len(self.samples)} samples)"
        return text + (f", start-up {median(self.start_up):.0f} s" if self.start_up else "")


@dataclass(frozen=True)
class Row:
    """`ratio` is higher when ours is better. In a scale row, the baseline may be a limit."""

    name: str
    unit: str
    ours: Side
    baseline: Side
    target: float
    is_rate: bool = False

    @property
    def ratio(self) -> float:
        ratio = median(self.ours.samples) / median(self.baseline.samples)
        return ratio if self.is_rate else 1 / ratio

    def as_json(self) -> dict[str, Any]:
        sides = {"ours": self.ours, "baseline": self.baseline}
        return {
            "name": self.name,
            **{key: median(side.samples) for key, side in sides.items()},
            "ratio": self.ratio,
            "target": self.target,
            "unit": self.unit,
            **{f"{key}_spread": side.spread for key, side in sides.items()},
            **{f"{key}_start_up": median(s.start_up) for key, s in sides.items() if s.start_up},
        }


def report(options: Options, *rows: Row) -> None:
    """Exits with an error if a row misses its target."""
    for row in rows:
        for side in (row.ours, row.baseline):
            print(f"  {side.label}: {side.summary(row.unit)}")
        verdict = "holds" if row.ratio >= row.target else "MISSED"
        verdict = "SMOKE TEST, not a figure" if options.smoke else verdict
        print(f"{row.name}: ratio {row.ratio:.2f}, target {row.target:.3g}: {verdict}", flush=True)
        if options.out:
            with options.out.open("a") as file:
                print(
                    json.dumps(row.as_json() | ({"smoke": True} if options.smoke else {})),
                    file=file,
                )
    if not options.smoke and any(row.ratio < row.target for row in rows):
        raise SystemExit(1)
