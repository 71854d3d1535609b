backend: vllm
