# `model=Qwen/Qwen3-4B` and `model=./folder` are short for this.
name: null
