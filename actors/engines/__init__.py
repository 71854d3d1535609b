"""Engines take token ids, and return sampled ids with their logprobs and policy versions."""
