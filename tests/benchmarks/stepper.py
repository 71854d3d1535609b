"""Takes steps for ever, and says in each which other steppers were running meanwhile."""

import os
import sys
import time
from pathlib import Path

import psutil

from benchmarks.runs import add_line

if __name__ == "__main__":
    folder, me = Path(sys.argv[-1].removeprefix("run.dir=")), psutil.Process()
    while True:
        time.sleep(0.05)
        others = [p for p in me.parent().children() if p.pid != os.getpid()]
        awake = [p for p in others if p.status() != "zombie"]
        awake = [p for p in awake if p.cmdline()[:-1] == me.cmdline()[:-1]]
        add_line(folder, {"tokens": 100, "others_awake": len(awake)})
