"""Asks a vision model about a screenshot, through an OpenAI-compatible chat endpoint."""

import base64
from typing import Any

from environments.tools.web.service import Service, bearer, setting, without_secrets
from environments.tools.web.text import cut
from sandboxes.quota import QuotaClock

MAX_ANALYSIS_CHARS = 8_000


class VisionModel(Service):
    async def describe(self, png: bytes, question: str, clock: QuotaClock | None = None) -> str:
        image = {"url": f"data:image/png;base64,{base64.b64encode(png).decode()}"}
        content = [{"type": "text", "text": question}, {"type": "image_url", "image_url": image}]
        request = {
            "model": setting("AUXILIARY_VISION_MODEL"),
            "messages": [{"role": "user", "content": content}],
        }
        async with self.consulted(clock):
            answer = await self._ask("POST", "/chat/completions", json=request)
            analysis = answer["choices"][0]["message"]["content"] or ""
            return cut(without_secrets(analysis), MAX_ANALYSIS_CHARS)

    def _status_in(self, answer: Any) -> int:
        """OpenRouter reports its provider's failure inside a success."""
        code = (answer.get("error") or {}).get("code")
        return code if isinstance(code, int) else 200


def vision_model() -> VisionModel | None:
    if not setting("AUXILIARY_VISION_MODEL"):
        return None
    if url := setting("AUXILIARY_VISION_BASE_URL"):
        return VisionModel(url, bearer(setting("AUXILIARY_VISION_API_KEY")))
    if key := setting("OPENROUTER_API_KEY"):
        return VisionModel("https://openrouter.ai/api/v1", bearer(key))
    return None
