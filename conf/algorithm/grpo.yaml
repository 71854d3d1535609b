# Rewards standardised within each group, a clipped ratio for each token, and a mean over tokens.
advantage: standardised
average: tokens
clip_low: 0.2
clip_high: 0.2
