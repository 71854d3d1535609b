backend: singularity
