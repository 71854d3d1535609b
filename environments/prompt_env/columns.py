"""Works out which columns of a data set hold the prompt and the answer."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from environments.data.prompts import (
    Prompt,
    as_messages,
    awaiting_reply,
    read_conversation,
    structured,
)
from environments.data.rows import Row, column_name
from environments.data.text_files import InputError

CONVERSATIONS = ("messages", "conversations", "conversation")
# The first tier that the data has decides. Two columns of one tier are ambiguous.
PROMPT_TIERS = (
    ("prompt",),
    ("question", "problem", "instruction", "input", "query"),
    CONVERSATIONS,
)
ANSWER_TIERS = (
    ("reward_model.ground_truth",),
    ("answer", "answers", "ground_truth", "final_answer", "expected_answer"),
    ("solution", "target", "label", "output", "completion", "response", "reference"),
)
SYSTEM_TIERS = (("system_prompt",), ("system",))
LAST_MESSAGE = "its last message"
FINAL_ANSWER = re.compile(r"(?:^|\s)####[ \t]*(\S[^\n]*?)\s*\Z")
"""How GSM8K ends a worked solution."""
_SPACED_NUMBER = re.compile(r"-?\d{1,3}([\xa0\u202f]\d{3})+")  # As spreadsheets group thousands.
_FIELD = re.compile(r"\{(\w[\w .-]*)\}")


@dataclass(frozen=True)
class Columns:
    prompt: str | None
    template: str | None
    system: str | None
    answer: str | None
    """A column, a dotted path into one, or LAST_MESSAGE."""
    no_answer: str
    """Why there is none, for a reward that needs one."""

    @classmethod
    def find(
        cls,
        rows: Sequence[Row],
        prompt_field: str | None = None,
        answer_field: str | None = None,
        template: str | None = None,
    ) -> "Columns":
        """Raises InputError that names the key which would settle a doubt."""
        found = dict.fromkeys(column for row in rows for column in row.values)
        listed = f"The columns are {', '.join(found):.300}"
        if template and prompt_field:
            raise InputError("give either env.prompt_field or env.prompt_template")
        if template and not any(column_name(name) in found for name in _FIELD.findall(template)):
            raise InputError(f"env.prompt_template names no column, as in {{question}}. {listed}")
        for key, field in (("prompt_field", prompt_field), ("answer_field", answer_field)):
            if field and not _present(rows, [[field]]):
                raise InputError(f"env.{key}: no row has a {field}. {listed}")

        prompts = [prompt_field] if prompt_field or template else _present(rows, PROMPT_TIERS)
        if len(prompts) != 1:
            doubt = f"could be {' or '.join(map(str, prompts))}" if prompts else "has no usual name"
            raise InputError(
                f"the prompt's column {doubt}. Set env.prompt_field=COLUMN, or join several with "
                f"env.prompt_template. {listed}"
            )
        answers = [answer_field] if answer_field else _present(rows, ANSWER_TIERS)
        answers = [column for column in answers if column != prompts[0]]
        if not answers and prompts[0] in CONVERSATIONS and _ends_in_reply(rows[0], prompts[0]):
            answers = [LAST_MESSAGE]
        doubt = f"could be {' or '.join(answers)}" if answers else "has no usual name"
        no_answer = f"the answer's column {doubt}. Set env.answer_field=COLUMN. {listed}"
        system = next(iter(_present(rows, SYSTEM_TIERS)), None)
        return cls(
            prompts[0], template, system, answers[0] if len(answers) == 1 else None, no_answer
        )

    def __str__(self) -> str:
        taken = {
            "prompt": self.prompt or "env.prompt_template",
            "system prompt": self.system,
            "answer": self.answer,
        }
        return ", ".join(f"{what} from {column}" for what, column in taken.items() if column)

    def read_prompt(self, row: Row) -> Prompt:
        if self.prompt is None:
            prompt: Prompt = _FIELD.sub(lambda field: _filled(row, field), self.template or "")
        else:
            prompt = read_conversation(row, self.prompt)
            if self.prompt in CONVERSATIONS and _ends_in_reply(row, self.prompt):
                prompt = prompt[:-1]
            awaiting_reply(row, self.prompt, prompt)
        if not (system := self.system and row.text(self.system)):
            return prompt
        messages = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt
        has_own = messages[0]["role"] == "system"
        return messages if has_own else [{"role": "system", "content": system}, *messages]

    def answer_value(self, row: Row) -> Any:
        """Returns the answer exactly as the row has it."""
        if self.answer == LAST_MESSAGE:
            return row.get(str(self.prompt)) if _ends_in_reply(row, str(self.prompt)) else None
        return cell(row, self.answer) if self.answer else None

    def read_answers(self, row: Row) -> tuple[str, ...]:
        """Returns the accepted answers, or none if the row's value is not text or a number."""
        value = self.answer_value(row)
        if messages := as_messages(value):
            value = read_conversation(Row(row.where, {"answer": messages}), "answer")[-1]
            value = value if isinstance(value, str) else value["content"]
        elif self.answer == "answers":  # Elsewhere, `[1, 2]` is more likely one answer than two.
            value = structured(value)
        if isinstance(value, dict):  # SQuAD has `text`, and verl's search tasks have `target`.
            value = value.get("text", value.get("target"))
        answers = map(_answer_text, value if isinstance(value, list | tuple) else [value])
        return tuple(dict.fromkeys(filter(None, answers)))


def cell(row: Row, path: str) -> Any:
    """A column, or else a value within one, as in `reward_model.ground_truth`."""
    if (value := row.get(path)) is not None or "." not in path:
        return value
    column, *keys = path.split(".")
    value = row.get(column)
    for key in keys:
        mapping = structured(value)
        value = mapping.get(key) if isinstance(mapping, dict) else None
    return value


def _present(rows: Sequence[Row], tiers: Sequence[Sequence[str]]) -> list[str]:
    columns = {column for row in rows for column in row.values}
    for tier in tiers:
        possible = (p for p in tier if {column_name(p), column_name(p.split(".")[0])} & columns)
        if filled := [p for p in possible if any(cell(row, p) is not None for row in rows)]:
            return filled
    return []


def _ends_in_reply(row: Row, column: str) -> bool:
    conversation = read_conversation(row, column)
    return not isinstance(conversation, str) and conversation[-1]["role"] == "assistant"


def _filled(row: Row, field: re.Match[str]) -> str:
    """Braces around anything but a column stay, as LaTeX needs."""
    if column_name(field[1]) not in row.values:
        return field[0]
    value = row.get(field[1])
    return "\n".join(map(str, value)) if isinstance(value, list) else row.text(field[1]) or ""


def _answer_text(value: Any) -> str | None:
    if not isinstance(value, str | int | float):
        return None
    final = FINAL_ANSWER.search(str(value))
    text = final[1] if final else str(value).strip()
    if _SPACED_NUMBER.fullmatch(text):
        text = "".join(text.split())
    # A table turns whole numbers into floats as soon as one of their column is not.
    return text.removesuffix(".0") if re.fullmatch(r"-?\d+\.0", text) else text
