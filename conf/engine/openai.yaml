# Any OpenAI-compatible server. It gives text, so this serves `process` and `evaluate`.
backend: openai
