"""Tokenises rendered prompts so that only the template can write control tokens.

Before rendering, control-token text in a message is swapped for a secret word. Encoding spells that
text out in ordinary tokens. Text without any such word gets the tokenizer's own ids.
"""

import re
import secrets
from collections.abc import Iterable
from itertools import groupby, repeat
from typing import Any

from tokenizers import AddedToken, Tokenizer

from parsers.json_text import without_surrogates

# Added tokens that are neither special nor bracketed are vocabulary, such as runs of spaces.
_BRACKETED = re.compile(r"\s*(<.+>|\[.+\]|◁.+▷)\s*")


def secret_word() -> str:
    """A word that no message can guess, and that survives trimming and JSON encoding."""
    return f"q{secrets.token_hex(12)}q"


def any_of(texts: Iterable[str]) -> re.Pattern[str]:
    """Matches the longest of the texts, as the tokenizer does."""
    return re.compile(_trie(sorted(set(texts))) or "(?!)")


def _trie(texts: list[str]) -> str:
    # Vocabularies reserve thousands of tokens; a flat alternation would try each at every `<`.
    if len(texts) < 2:
        return re.escape("".join(texts))
    branches = [
        re.escape(first) + _trie([text[1:] for text in group])
        for first, group in groupby(filter(None, texts), key=lambda text: text[0])
    ]
    return f"(?:{'|'.join(branches)}){'?' if '' in texts else ''}"


class ControlTokens:
    """A tokenizer's control tokens, and an encoder that can keep their text as text."""

    def __init__(self, tokenizer: Any, template: str) -> None:
        self._tokenizer = tokenizer
        backend = tokenizer.backend_tokenizer
        added: dict[int, AddedToken] = backend.get_added_tokens_decoder()
        self._tokens = {
            token_id: token
            for token_id, token in added.items()
            if token.special
            or _BRACKETED.fullmatch(token.content)
            or (token.content.startswith("/") and token.content in template)
        }
        self.ids = {token.content: token_id for token_id, token in self._tokens.items()}
        self.pattern = any_of(self.ids)
        # The unknown token also stands for characters that the vocabulary lacks.
        self._reserved = self._tokens.keys() - {tokenizer.unk_token_id} | (
            {tokenizer.eos_token_id} & self._tokens.keys()
        )
        self._secret = secret_word()
        self._hidden = re.compile(rf"{self._secret}(\d+)q")

        # The same pipeline without the control tokens. The model is shared, not copied.
        self._plain = Tokenizer(backend.model)
        self._plain.normalizer = backend.normalizer
        self._plain.pre_tokenizer = backend.pre_tokenizer
        self._anchor = secret_word()
        words = {
            token_id: token for token_id, token in added.items() if token_id not in self._tokens
        }
        self._plain.add_tokens([AddedToken(self._anchor, normalized=False), *words.values()])
        self._word_ids = {self._plain.token_to_id(word.content): i for i, word in words.items()}

    def is_special(self, text: str) -> bool:
        return bool(self._tokens[self.ids[text]].special)

    def hide(self, value: Any, tokens: re.Pattern[str]) -> Any:
        """A copy of a JSON value in which these tokens will be encoded as text."""
        if isinstance(value, str):
            return tokens.sub(lambda match: f"{self._secret}{self.ids[match[0]]}q", value)
        # A comprehension would add a frame for each level, and overflow on the deepest arguments.
        if isinstance(value, dict):
            keys = map(self.hide, value, repeat(tokens))
            return dict(zip(keys, map(self.hide, value.values(), repeat(tokens)), strict=True))
        if isinstance(value, list | tuple):
            return list(map(self.hide, value, repeat(tokens)))
        return value

    def encode(self, text: str) -> list[int]:
        """The ids of rendered text. Nothing is added: the template writes any BOS itself."""
        text = without_surrogates(text)
        written = list(self.pattern.finditer(text))
        if self._secret not in text:
            ids: list[int] = self._tokenizer.encode(
                text, add_special_tokens=False, split_special_tokens=False, verbose=False
            )
            # A normaliser can turn look-alike characters into a control token.
            expected = sum(self.ids[match[0]] in self._reserved for match in written)
            if sum(map(self._reserved.__contains__, ids)) <= expected:
                return ids

        ids, position, strip_left = [], 0, False
        for match in [*written, None]:
            token_id = self.ids[match[0]] if match else None
            run = text[position : match.start() if match else None]
            run = run.lstrip() if strip_left else run
            run = run.rstrip() if token_id is not None and self._tokens[token_id].lstrip else run
            ids += self._spell(run, opens_text=position == 0)
            if match and token_id is not None:
                ids.append(token_id)
                position, strip_left = match.end(), self._tokens[token_id].rstrip
        return ids

    def encode_continuation(self, text: str) -> list[int]:
        """The ids of text that follows sampled text, so without a SentencePiece prefix space."""
        if self.pattern.match(text):
            return self.encode(text)
        lead, ids = self.encode("0"), self.encode("0" + text)
        return ids[len(lead) :] if ids[: len(lead)] == lead else self.encode(text)

    def _spell(self, run: str, *, opens_text: bool) -> list[int]:
        run = self._hidden.sub(lambda match: self._tokens[int(match[1])].content, run)
        # Some tokenizers put a space before the first run only; the anchor marks a later one.
        encoded = self._plain.encode(run if opens_text else self._anchor + run)
        ids = []
        for token_id in encoded.ids[0 if opens_text else 1 :]:
            token_id = self._word_ids.get(token_id, token_id)
            if token_id in self._reserved:  # SentencePiece models hold them as pieces too.
                for character in self._tokens[token_id].content:
                    ids += [piece.id for piece in self._plain.model.tokenize(character)]
            else:
                ids.append(token_id)
        return ids
