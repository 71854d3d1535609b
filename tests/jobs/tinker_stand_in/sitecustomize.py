"""With this folder on PYTHONPATH, every process that imports tinker gets the stand-in's service."""

import sys
from importlib.machinery import PathFinder


class Finder:
    def find_spec(self, name, path, target=None):
        if name != "tinker":
            return None
        spec = PathFinder.find_spec(name)
        execute = spec.loader.exec_module

        def execute_and_replace(module):
            execute(module)
            from tinker_service import Service

            module.ServiceClient = Service

        spec.loader.exec_module = execute_and_replace
        return spec


sys.meta_path.insert(0, Finder())
