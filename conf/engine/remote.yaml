# Exact tokens from a vLLM or SGLang server that is already running.
backend: remote
