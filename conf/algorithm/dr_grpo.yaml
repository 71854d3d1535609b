# Dr. GRPO divides by neither a group's spread nor an episode's length.
advantage: centred
average: constant
constant_length: 1024
