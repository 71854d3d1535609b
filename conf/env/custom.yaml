# `env=my_env.py` and `env=my_package.my_env` are short for this.
source: ???
