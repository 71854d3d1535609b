# CISPO weighs each token's logprob by its ratio, capped at 1 + clip_high and with no floor.
loss: cispo
clip_low: 1.0
clip_high: 4.0
