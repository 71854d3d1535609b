# On-policy distillation: each token's advantage is minus its reverse KL to algorithm.teacher.
# To add the reward's advantage, set algorithm.advantage=standardised.
advantage: none
distill_coef: 1.0
