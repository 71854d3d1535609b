"""Four small Terminal-Bench tasks on the tests' image, as Harbor folders and as the hub's rows."""

import base64
import io
import tarfile
import tomllib

from tests.sandboxes.servers import IMAGE


def script_testing(condition):
    """Like the real ones, it exits with 0 whatever it finds."""
    return f"#!/bin/bash\nif {condition}; then echo 1; else echo 0; fi >/logs/verifier/reward.txt\n"


def settings(category, environment=""):
    return (
        f'version = "1.0"\n\n[metadata]\ncategory = "{category}"\ndifficulty = "easy"\n\n'
        "[agent]\ntimeout_sec = 900.0\n\n[verifier]\ntimeout_sec = 120.0\n\n"
        f"[environment]\nallow_internet = false\n{environment}"
    )


PREBUILT = f'docker_image = "{IMAGE}"\ncpus = 1\nmemory = "1G"\nstorage = "2G"\n'
TASKS = {
    "greet": {
        "instruction.md": "Write hello to /app/hello.txt.\n",
        "task.toml": settings("file-operations", PREBUILT),
        "environment/Dockerfile": f"FROM {IMAGE}\nWORKDIR /app\n",
        "tests/test.sh": script_testing("grep -qx hello hello.txt"),
        "solution/solve.sh": "[ ! -e /tests/test.sh ] && echo hello >hello.txt",
    },
    "total": {
        "instruction.md": "Add up the numbers in numbers.txt, into total.txt.\n",
        "task.toml": settings("Data Processing"),
        "environment/Dockerfile": f"FROM {IMAGE}\nWORKDIR /srv\nWORKDIR sums\nCOPY data .\n",
        "environment/data/numbers.txt": "3\n4\n5\n",
        "tests/test.sh": script_testing("/tests/bin/compare"),
        "tests/bin/compare": "#!/bin/sh\ncmp -s /srv/sums/total.txt /tests/expected.txt\n",
        "tests/expected.txt": "12\n",
        "solution/solve.sh": "awk '{s += $1} END {print s}' numbers.txt >total.txt; cd /",
    },
    "heartbeat": {
        "instruction.md": "Leave a process running, with its id in /app/pid.\n",
        "task.toml": settings("system-administration", PREBUILT),
        "tests/test.sh": script_testing('kill -0 "$(cat pid)"'),
        "solution/solve.sh": "sleep 900 >/dev/null & echo $! >pid",
    },
    "link": {
        "instruction.md": "Make /app/current a link to /etc.\n",
        "task.toml": settings("file-operations", PREBUILT),
        "tests/test.sh": "[ current -ef /etc ] || exit 0\n"
        'echo \'{"reward": 1, "seconds": 9}\' >/logs/verifier/reward.json\n',
        "solution/solve.sh": "ln -s /etc current",
    },
}
SOLUTIONS = {task["instruction.md"].strip(): task["solution/solve.sh"] for task in TASKS.values()}


def write_folders(folder, tasks=TASKS):
    for name, files in tasks.items():
        for path, text in files.items():
            (folder / name / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / name / path).write_bytes(text.encode() if isinstance(text, str) else text)
    return str(folder)


def archive(files, prefix=""):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w:gz") as tar:
        for path, text in files.items():
            if path.startswith(prefix):
                member = tarfile.TarInfo("./" + path.removeprefix(prefix))
                member.size = len(text)
                tar.addfile(member, io.BytesIO(text.encode()))
    return base64.b64encode(data.getvalue()).decode()


def hub_rows():
    for name, files in TASKS.items():
        toml = tomllib.loads(files["task.toml"])
        others = {path: text for path, text in files.items() if path != "tests/test.sh"}
        yield {
            "task_name": name,
            "category": toml["metadata"]["category"],
            "instruction": files["instruction.md"],
            "docker_image": toml["environment"].get("docker_image", ""),
            "environment_tar": archive(files, "environment/"),
            "tests_tar": archive(others, "tests/"),
            "test_sh": files["tests/test.sh"],
        }
