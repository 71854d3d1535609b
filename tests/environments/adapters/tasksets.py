"""A verifiers environment whose settings choose how it behaves, and how it breaks."""

import asyncio
from itertools import count

import verifiers.v1 as vf

__all__ = ["Quiz", "Quizzing"]


class Behaviour(vf.TaskConfig):
    scoring: str = "works"


class Answer(vf.Task[vf.TaskData, vf.State, Behaviour]):
    @vf.reward(weight=2)
    async def reward(self, trace):
        if self.config.scoring == "raises":
            raise OSError("the judge is down")
        if self.config.scoring == "hangs":
            await asyncio.Event().wait()
        return {} if self.config.scoring == "silent" else float(trace.last_reply == "yes")

    @vf.metric
    async def turns(self, trace):
        return trace.num_turns


class QuizConfig(vf.TasksetConfig):
    task: Behaviour = Behaviour()
    image: str | None = None


class Quiz(vf.Taskset[Answer, QuizConfig]):
    INFINITE = True

    def load(self):
        for number in count():
            data = vf.TaskData(prompt=f"{number}?", system_prompt="Own.", image=self.config.image)
            yield Answer(data, self.config.task)


class QuizzingConfig(vf.EnvConfig):
    agent: vf.AgentConfig = vf.AgentConfig()
    insists: int = 0
    attempts: int = 1
    trains: bool = True


class Quizzing(vf.Env[QuizzingConfig]):
    async def setup(self, agents):
        agents.agent.trainable = self.config.trains

    async def run(self, task, agents):
        for _ in range(self.config.attempts):
            async with agents.agent.interaction(task) as interaction:
                segment = await interaction.turn()
                for _ in range(self.config.insists):
                    if not segment.terminated:
                        segment = await interaction.turn("Sure?")
