# RLOO compares each episode with the others of its group, and sums the loss over its tokens.
advantage: leave_one_out
average: constant
constant_length: 1024
