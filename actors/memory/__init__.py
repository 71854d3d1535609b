"""Works out what a run holds on each GPU, in host memory and on disk, from its config alone."""
