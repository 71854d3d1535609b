"""Sampled tokens a second in `rollout process`, beside the same requests straight to vLLM."""

from actors.worker_process import cpu_threads
from benchmarks.report import Options, Row, report
from benchmarks.runs import ENDLESS, Command, alternate_runs, as_rates, job, random_model
from benchmarks.shape import Shape
from rollout.config.compose import compose

TARGET = 0.95


def main() -> None:
    options = Options.parse()
    shape = Shape(tool_turns=4).sized(options.smoke)
    work = {"episodes/tokens_mean": shape.sequence_tokens}
    settings = [
        f"process.groups={ENDLESS}",
        f"rollout.max_episodes={shape.episodes}",
        f"engine.threads={cpu_threads(None)}",
        "engine.dtype=float32",
        "engine.context_length=2048",
    ]
    with random_model(shape.layers, shape.hidden) as model:
        ours = job("process", model, *shape.overrides(), *settings, *options.overrides)
        engine = compose(ours[2:]).engine.model_dump_json()
        plain = shape.baseline("plain_vllm", model, engine)
        commands = [Command("ours", ours, work, laps=3), Command("vLLM alone", plain, work, laps=3)]
        laps = alternate_runs(commands, options.rounds_or())
    cluster, alone = as_rates(laps, shape.sampled_tokens)
    report(options, Row("engine_use", "tokens/s", cluster, alone, TARGET, is_rate=True))


if __name__ == "__main__":
    main()
