# DAPO: a higher upper clip, no groups without a signal, and a penalty near the length limit.
clip_low: 0.2
clip_high: 0.28
dynamic_sampling: true
max_resamples: 10
overlong_limit: 20480
overlong_buffer: 4096
