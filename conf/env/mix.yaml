# Name each environment: env=mix env.mix.a.source=a.py env.mix.a.weight=3 env.mix.b.source=b.py
mix: {}
