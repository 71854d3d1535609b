"""Takes a tiny model through all that a run does, with a real trainer and engine but no Ray."""

import random
import traceback
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import fmean
from typing import Any

import torch

from actors.config import ClusterConfig, EngineConfig
from actors.conformance.engine_process import EngineFailed, EngineProcess, started
from actors.conformance.shrink import WINDOW, shrink
from actors.conformance.tiny_model import write_tiny_model
from actors.engines.backend import Checksums, Completion, Sampling
from actors.engines.duties import Duties, syncs_adapter
from actors.model_files import ModelFiles
from actors.plan import OwnWeights, Plan
from actors.trainer.actor import Trainer
from actors.trainer.checksum_audit import ChecksumAudit
from parsers.masks import NOT_SAMPLED
from sandboxes.config import SandboxConfig
from train.config import AlgorithmConfig, TrainConfig
from train.models import ready
from train.pretrained.description import ModelDescription, write_settings
from train.pretrained.export import export_model
from train.pretrained.weight_files import read_weights
from train.samples import Group
from train.weights import as_safetensors, in_buckets

FLOAT32_GAP = 1e-3
DISK_MARGIN = 2
"""In 16 bits, a gap may be this many times that of the same weights loaded from disk."""
ROUNDING_GAP, ROUNDING_MARGIN = 0.4, 3
"""That one may reach this gap, or this many times the gap that transformers has in 16 bits."""
PROMPTS = [random.Random(seed).choices(range(10, 400), k=2 * WINDOW + seed) for seed in range(4)]
REPLY_TOKENS, CONTEXT = 12, 128
NOISY_REPLY_TOKENS = 56
"""In 16 bits, a few tokens that go to other experts would decide the mean of a short reply."""
MODES = {"full": None, "LoRA": 4}
SIDE_FILE = "LICENSE"


class Nonconforming(Exception):
    """The message says which step went wrong, and how."""


@dataclass
class Report:
    form: str
    """Such as `wrapped, fp8`."""
    engine: str
    dtype: str
    layout: str = ""
    gaps: dict[str, float] = field(default_factory=dict)
    """After the last update, by mode of training."""
    disk_gaps: dict[str, float] = field(default_factory=dict)
    """Of each mode's export, as vLLM loads it by itself."""
    rounding_gap: float = 0.0
    """Of transformers' own pass in the engine's dtype. Some random models are that sensitive."""
    verified_share: float = 0.0
    notices: list[str] = field(default_factory=list)
    fault: str | None = None
    is_tried: bool = False
    """False if no tiny copy could be made, which says nothing against the model."""


def check(
    description: ModelDescription, engine: EngineConfig, folder: Path, from_disk: bool = False
) -> Report:
    """`engine` has its GPU share and dtype filled in. 16 bits on vLLM imply `from_disk`."""
    form = ["wrapped" if description.is_wrapped else "text", description.quantisation]
    report = Report(", ".join(filter(None, form)), engine.backend, str(engine.dtype))
    try:
        description = shrink(description)
        write_tiny_model(description, folder / "source")
        (folder / "source" / SIDE_FILE).write_text("A side file.")
        report.is_tried = True
        _run(description, engine, folder, from_disk, report)
        judge(report)
    except Nonconforming as error:
        report.fault = str(error)
    except EngineFailed as error:
        report.fault = f"{engine.backend} raised {error}"
    except Exception as error:  # Whatever a library raises for this model is the finding.
        traceback.print_exc()
        report.fault = f"{type(error).__name__}: {error}".partition("\n")[0]
    return report


def judge(report: Report) -> None:
    for mode, gap in report.gaps.items():
        on_disk = report.disk_gaps.get(mode)
        rounding = max(ROUNDING_GAP, ROUNDING_MARGIN * report.rounding_gap)
        limit = FLOAT32_GAP if report.dtype == "float32" else rounding
        if on_disk is not None and not on_disk < limit:
            raise _too_wide(report, f"the export of {mode} training", on_disk, limit)
        if on_disk is not None and report.dtype != "float32":
            limit = min(limit, DISK_MARGIN * on_disk)
        if not gap < limit:
            raise _too_wide(report, f"{mode} training", gap, limit)


def _too_wide(report: Report, what: str, gap: float, limit: float) -> Nonconforming:
    return Nonconforming(
        f"after {what}, {report.engine}'s logprobs differ from the trainer's by {gap:.2g}, "
        f"where {limit:.2g} is allowed in {report.dtype}"
    )


def _run(
    description: ModelDescription,
    engine: EngineConfig,
    folder: Path,
    from_disk: bool,
    report: Report,
) -> None:
    write_settings(description.text_settings, folder / "served" / "config.json")
    files = ModelFiles.pack(folder / "served")
    plan, audit = _plan(engine, files), ChecksumAudit()
    trains = {m: plan.train.model_copy(update={"lora_rank": rank}) for m, rank in MODES.items()}
    duties = Duties.of(replace(plan, train=trains["LoRA"]))
    with started(plan.engine, files, folder / "engine.log", duties) as served:
        for mode, train in trains.items():
            pair, saved = _Pair(replace(plan, train=train), served, audit), folder / mode / "model"
            report.gaps[mode] = pair.train(folder / "source")
            report.layout, report.notices = pair.trainer.layout(), pair.trainer.take_notices()
            pair.save_and_resume(saved.parent)
            if not (gap := _published_gap(description, saved, "float32", pair)) < FLOAT32_GAP:
                raise Nonconforming(f"the saved model differs from the trainer's by {gap:.2g}")
            if engine.dtype != "float32":
                gap = _published_gap(description, saved, str(engine.dtype), pair)
                report.rounding_gap = max(report.rounding_gap, gap)
            _check_export(description, folder / "source", saved)
            if engine.backend == "vllm" and (from_disk or engine.dtype != "float32"):
                export_model(saved, exported := saved.with_name("served"), engine.dtype)
                own = OwnWeights(
                    exported, description.published_class.__name__, description.is_wrapped
                )
                with started(
                    plan.engine, files, folder / f"{mode}.log", Duties(own_weights=own)
                ) as fresh:
                    report.disk_gaps[mode] = pair.gap(fresh)
    report.verified_share = audit.verified_share


class _Pair:
    """A trainer, and the engine that it syncs."""

    def __init__(self, plan: Plan, engine: EngineProcess, audit: ChecksumAudit) -> None:
        self._plan, self._engine, self._audit = plan, engine, audit
        self.trainer, self._has_synced = self._new_trainer(), False

    def train(self, source: Path) -> float:
        """Takes two steps, and returns the gap after them."""
        self.trainer.load_model(source)
        first = self._sync()
        for _ in range(2):
            self._groups = [self._group(PROMPTS[0])]
            if self.trainer.step(self._groups)["train/skipped"]:
                raise Nonconforming("the gradient is not finite")
            last = self._sync()
        if last == first:
            raise Nonconforming("two steps changed no weight")
        return self.gap(self._engine)

    def gap(self, engine: EngineProcess) -> float:
        """Greedy and unbatched, so that two engines with the same weights round alike."""
        is_exact = self._plan.engine.dtype == "float32"
        greedy = Sampling(REPLY_TOKENS if is_exact else NOISY_REPLY_TOKENS, temperature=0)
        return fmean(self.trainer.logprob_gaps(p, engine.sample([p], greedy))[0] for p in PROMPTS)

    def save_and_resume(self, folder: Path) -> None:
        """Two resumed trainers would agree even without the optimiser's state. So one goes on."""
        self.trainer.save_checkpoint(folder)
        goes_on, resumed, self.trainer = self.trainer, self._new_trainer(), self._new_trainer()
        for trainer in (resumed, self.trainer):
            trainer.load_checkpoint(folder)
        for trainer in (goes_on, resumed):
            trainer.step(self._groups)
        for (name, own), (_, other) in zip(
            goes_on.outgoing_weights(), resumed.outgoing_weights(), strict=True
        ):
            if not torch.allclose(own.float(), other.float(), atol=1e-5, rtol=1e-2):
                raise Nonconforming(f"a resumed step gives other values in {name}")

    def _sync(self) -> Checksums:
        trainer, buckets, adapter = self.trainer, [], None
        if syncs_adapter(self._plan):
            adapter = as_safetensors(trainer.outgoing_adapter())
        if not (adapter and self._has_synced):
            buckets = list(map(as_safetensors, in_buckets(trainer.outgoing_weights(not adapter))))
        self._has_synced = True
        shown, sent = self._engine.load(buckets, adapter), dict(trainer.sent_checksums())
        if stale := self._audit.stale_parts(sent, shown.held or {}, shown.blank):
            raise Nonconforming(f"the engine did not load {stale[0]}")
        if shown.warnings:
            raise Nonconforming(shown.warnings[0])
        return sent

    def _group(self, prompt: list[int]) -> Group:
        replies = self._engine.sample([prompt] * 2, Sampling(REPLY_TOKENS, temperature=1.0))
        return {
            "tokens": [prompt + reply.token_ids for reply in replies],
            "masks": [[NOT_SAMPLED] * len(prompt) + reply.token_ids for reply in replies],
            "inference_logprobs": [[1.0] * len(prompt) + reply.logprobs for reply in replies],
            "scores": [1.0, 0.0],
        }

    def _new_trainer(self) -> Trainer:
        trainer = Trainer()
        trainer.start(self._plan, 0, trainer.rendezvous_endpoint(one_node=True))
        return trainer


@torch.no_grad()
def _published_gap(description: ModelDescription, saved: Path, dtype: str, pair: _Pair) -> float:
    """Holds the trainer against the published class's own forward pass."""
    model = ready(description.published_class.from_pretrained(saved, dtype=dtype))
    prompt, reply = PROMPTS[:2]
    logits = model(input_ids=torch.tensor([prompt + reply])).logits[0, len(prompt) - 1 : -1]
    logprobs = logits.float().log_softmax(-1)[range(len(reply)), reply].tolist()
    return pair.trainer.logprob_gaps(prompt, [Completion(reply, logprobs, "length")])[0]


def _check_export(description: ModelDescription, source: Path, saved: Path) -> None:
    def form(folder: Path) -> set[tuple[str, Any, Any]]:
        return {(name, w.shape, w.dtype) for name, w in read_weights(folder).items()}

    export_model(saved, exported := saved.with_name("export"))
    if not description.quantisation and (odd := form(source) ^ form(exported)):
        raise Nonconforming(f"the export differs from its source in {min(odd, key=str)[0]}")
    if not (exported / SIDE_FILE).exists():
        raise Nonconforming("the export lacks its source's side files")
    _, found = description.published_class.from_pretrained(exported, output_loading_info=True)
    if names := {*found["missing_keys"], *found["unexpected_keys"]}:
        raise Nonconforming(f"from_pretrained misses or does not know the export's {min(names)}")


def _plan(engine: EngineConfig, files: ModelFiles) -> Plan:
    small = {"context_length": CONTEXT, "max_batch": 8, "tensor_parallel": 1, "threads": 1}
    train = TrainConfig(lr=1e-3, lora_lr_factor=1, warmup_steps=0, threads=1, dtype="float32")
    return Plan(
        run_id="conformance",
        seed=0,
        cluster=ClusterConfig(),
        engine=engine.model_copy(update=small),
        sandbox=SandboxConfig(),
        train=train,
        algorithm=AlgorithmConfig(),
        model=files,
        template_kwargs={},
        parser="",
        envs=(),
    )
