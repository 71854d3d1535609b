# Tinker samples and trains. It needs the `tinker` extra and TINKER_API_KEY.
backend: tinker
