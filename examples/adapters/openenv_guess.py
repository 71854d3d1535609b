"""An OpenEnv game: find a digit from hints. It knows nothing of this project.

rollout train experiment=cpu model=HuggingFaceTB/SmolLM2-135M-Instruct env.max_agent_turns=4 \
    env=openenv:examples/adapters/openenv_guess.py run.requirements=openenv \
    env.invalid_action_reward=-0.1
"""

import random
import re

from openenv.core.env_server import Action, Environment, Observation, State, create_app


class Guess(Action):
    text: str


class Hint(Observation):
    hint: str


class GuessingGame(Environment):
    SUPPORTS_CONCURRENT_SESSIONS = True
    state = State()

    def reset(self, seed: int | None = None) -> Hint:
        self.digit = random.Random(seed).randrange(10)
        return Hint(hint="Guess my digit, from 0 to 9.")

    def step(self, action: Guess) -> Hint:
        if not (said := re.search("[0-9]", action.text)):
            return Hint(hint="Say a digit.", reward=-0.1)
        if int(said[0]) == self.digit:
            return Hint(hint="Right.", reward=1, done=True)
        return Hint(hint="Higher." if int(said[0]) < self.digit else "Lower.")


app = create_app(GuessingGame, Guess, Hint, max_concurrent_envs=64)
