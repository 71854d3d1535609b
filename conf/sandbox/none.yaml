backend: none
warm: 0
max_per_node: 100000 # Episodes wait for room in a pool, even those that lease nothing.
