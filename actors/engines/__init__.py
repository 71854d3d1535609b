"""Engines: token ids in, sampled ids with their logprobs and policy versions out."""
