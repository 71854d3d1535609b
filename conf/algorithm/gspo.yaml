# GSPO clips one ratio for each sequence.
ratio: sequence
average: episodes
clip_low: 3e-4
clip_high: 4e-4
# An engine's rounding alone would pass so narrow a clip, so ratios are to the trainer's logprobs.
importance_cap: 2.0
