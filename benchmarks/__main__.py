"""Runs the named benchmarks, or all of them: python -m benchmarks [NAME ...]"""

import pkgutil
import subprocess
import sys
from pathlib import Path


def main() -> None:
    folder = Path(__file__).parent
    modules = (module.name for module in pkgutil.iter_modules([str(folder)]))
    known = [
        name
        for name in modules
        if name != "__main__" and "\ndef main(" in (folder / f"{name}.py").read_text()
    ]
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"unknown benchmark {', '.join(unknown)}. Choose from: {', '.join(known)}")
    failed = []
    for name in sys.argv[1:] or known:
        print(f"\n{name}", flush=True)
        # Each has a process of its own, so that none warms or burdens another.
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"]).returncode:
            failed.append(name)
    if failed:
        sys.exit(f"These failed, or missed their target: {', '.join(failed)}")


if __name__ == "__main__":
    main()
