clip_low: 0.2
clip_high: 0.2
