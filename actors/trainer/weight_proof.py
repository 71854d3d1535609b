"""Proves, after every sync, that each engine samples from the weights that it was sent.

Checksums show bit for bit that the weights are in place, however small the update. A probe shows
that they are used: the engine samples a few tokens, and the trainer must give the same logprobs.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from weakref import WeakKeyDictionary

from actors.engines.backend import Checksums, Completion, Sampling
from actors.engines.engine import PROBE_PROMPT, Engine, Evidence
from actors.plan import Plan
from actors.rpc.handle import ClusterError, Handle
from actors.trainer.checksum_audit import ChecksumAudit
from actors.trainer.gap_causes import likely_cause, low_precision

log = logging.getLogger(__name__)

Gaps = Callable[[Sequence[Completion]], Awaitable[list[float]]]
"""Returns each reply's mean gap to the trainer's logprobs."""

FLOAT32_GAP = 1e-4
"""Float32's rounding stays below this."""
LEAST_NOISE = 1e-6
NOISE_MARGIN = 10
MADE_UP_GAP = 1.0
"""A run that allows such a gap has said that its engine's logprobs are not the model's."""
LONG_PROBE = Sampling(max_tokens=16, temperature=1.0)
LONG_PROBE_REPLIES = 8
PARTS_NAMED = 3


class WrongWeights(ClusterError):
    """An engine does not sample from the trainer's weights."""


@dataclass
class _History:
    audit: ChecksumAudit = field(default_factory=ChecksumAudit)
    gap_limit: float | None = None
    """It is set at the first probe, and is tight if that agreed to float32's rounding."""


_histories: WeakKeyDictionary[Handle, _History] = WeakKeyDictionary()
"""Kept here, since engines outlive the trainer's client when its ranks restart."""


class WeightProof:
    def __init__(self, plan: Plan, gaps: Gaps) -> None:
        self._plan, self._gaps = plan, gaps
        # Outside training, a plugin's logprobs need not mean anything.
        is_judged = plan.trains or not plan.engine.plugin
        # With colocation the two never run at once. Every trained token is fresh, and is compared.
        is_judged &= not plan.cluster.colocate
        self.probes = is_judged and plan.train.max_logprob_gap < MADE_UP_GAP
        self.metrics: dict[str, float] = {}
        """Of the last sync, and of its worst engine."""
        self._warned: set[str] = set()

    async def check(
        self, sent: Checksums, evidence: Mapping[Handle, Evidence], version: int
    ) -> dict[Handle, ClusterError]:
        """Returns the engines that failed the proof, or that failed while they gave it."""
        faults: dict[Handle, ClusterError] = {}
        for engine, shown in evidence.items():
            audit = _histories.setdefault(engine, _History()).audit
            for warning in sorted(set(shown.warnings) - self._warned):
                self._warned.add(warning)
                log.warning(f"{engine.name}: {warning}")
            if shown.held and (stale := audit.stale_parts(sent, shown.held, shown.blank)):
                faults[engine] = _stale_weights(engine, version, stale)
        shares = (_histories[engine].audit.verified_share for engine in evidence)
        self.metrics = {"weights/verified_share": min(shares)}
        probes = {e: shown.probe for e, shown in evidence.items() if shown.probe}
        if probes := {engine: probe for engine, probe in probes.items() if engine not in faults}:
            gaps = await self._gaps(list(probes.values()))
            self.metrics["logprob/probe_gap"] = max(gaps)
            for engine, gap in zip(probes, gaps, strict=True):
                if fault := await self._judge(engine, gap, version):
                    faults[engine] = fault
        return faults

    async def _judge(self, engine: Handle, gap: float, version: int) -> ClusterError | None:
        history = _histories[engine]
        limit = history.gap_limit or self._plan.train.max_logprob_gap
        # Without checksums the probe is all the proof, so the engine's noise is measured well.
        calibrates = history.gap_limit is None and not history.audit.verified_share
        if calibrates or not gap <= limit:  # A few tokens may be unlucky, so many more decide.
            try:
                replies = await _long_probe(engine)
            except ClusterError as error:
                engine.mark_dead()
                return error
            gap = fmean(await self._gaps(replies))
        if not gap <= limit:
            return self._wrong_logprobs(engine, version, gap, limit)
        if history.gap_limit is None and gap <= FLOAT32_GAP and not low_precision(self._plan):
            noise = max(gap, LEAST_NOISE) if calibrates else FLOAT32_GAP
            limit = min(limit, NOISE_MARGIN * noise)
        history.gap_limit = limit
        return None

    def _wrong_logprobs(
        self, engine: Handle, version: int, gap: float, limit: float
    ) -> WrongWeights:
        is_tight = limit < self._plan.train.max_logprob_gap
        allowed = f"{limit:.2g} in float32" if is_tight else f"train.max_logprob_gap={limit}"
        cause = likely_cause(self._plan, agreed_before=_histories[engine].gap_limit is not None)
        return WrongWeights(
            f"{engine.name} does not sample from the weights of step {version}: its logprobs "
            f"differ from the trainer's by {gap:.3g} on average, past {allowed}. {cause}"
        )


async def _long_probe(engine: Handle) -> list[Completion]:
    calls = (
        engine.call(Engine.sample, PROBE_PROMPT, LONG_PROBE) for _ in range(LONG_PROBE_REPLIES)
    )
    return await asyncio.gather(*calls)


def _stale_weights(engine: Handle, version: int, parts: Sequence[str]) -> WrongWeights:
    more = f" and {len(parts) - PARTS_NAMED} more" if len(parts) > PARTS_NAMED else ""
    return WrongWeights(
        f"{engine.name} did not load the weights of step {version}: it holds other values in "
        f"{', '.join(parts[:PARTS_NAMED])}{more}"
    )
