"""A verifiers taskset with two rewards. It knows nothing of this project.

rollout train experiment=cpu model=HuggingFaceTB/SmolLM2-135M-Instruct \
    env=verifiers:examples/adapters/verifiers_capitals.py run.requirements=verifiers
"""

import verifiers.v1 as vf

__all__ = ["Capitals"]

CAPITALS = {"France": "Paris", "Japan": "Tokyo", "Italy": "Rome", "Peru": "Lima", "Norway": "Oslo"}


class Question(vf.TaskData):
    answer: str


class Capital(vf.Task[Question]):
    @vf.reward(weight=0.8)
    async def named(self, trace: vf.Trace) -> float:
        return float(self.data.answer in trace.last_reply)

    @vf.reward(weight=0.2)
    async def brief(self, trace: vf.Trace) -> float:
        return 1 / max(1, len(trace.last_reply.split()))


class Capitals(vf.Taskset[Capital]):
    def load(self) -> list[Capital]:
        return [
            Capital(Question(name=country, prompt=f"Name the capital of {country}.", answer=city))
            for country, city in CAPITALS.items()
        ]
