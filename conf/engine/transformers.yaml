backend: transformers
