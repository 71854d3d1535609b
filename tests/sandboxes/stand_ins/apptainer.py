"""The three commands of Apptainer 1.5 that the back end uses, with bubblewrap underneath.

It knows only options that are in Apptainer's source, and limits only as far as they ask. Beside the
executable, `calls` logs each use, and `refused` lists options that this "host" cannot honour.
"""

import argparse
import json
import os
import sys

HERE = os.path.dirname(sys.argv[0])


def parse():
    parser = argparse.ArgumentParser(allow_abbrev=False)
    commands = parser.add_subparsers(required=True)

    def command(function, positionals, switches="", valued=""):
        options = commands.add_parser(function.__name__.rstrip("_"), allow_abbrev=False)
        options.set_defaults(function=function)
        for name in positionals.split():
            options.add_argument(name, nargs=argparse.REMAINDER if name == "argv" else None)
        for name in switches.split():
            options.add_argument(f"--{name}", action="store_true")
        for name in valued.split():
            options.add_argument(f"--{name}")

    command(build, "target source")
    command(overlay, "verb target", "fakeroot sparse", "size")
    command(
        exec_,
        "image argv",
        "containall fakeroot net no-eval no-init no-umask userns",
        "bind cpus hostname memory memory-swap network no-mount overlay pids-limit pwd",
    )
    return parser.parse_args()


def build(asked):
    scheme, _, source = asked.source.partition("://")
    if scheme == "buildkit":
        with open(f"{source}/Dockerfile") as dockerfile:
            source = dockerfile.read()
        if "RUN false" in source:
            sys.exit("FATAL: RUN false failed")
    else:
        assert scheme in ("docker", "library", "oras")
    with open(asked.target, "x") as image:
        image.write(source)


def overlay(asked):
    assert asked.verb == "create" and int(asked.size) >= 64
    with open(asked.target, "x") as image:
        image.write(asked.size)


def exec_(asked):
    assert set(asked.no_mount.split(",")) <= {"home", "tmp", "cwd", "hostfs", "bind-paths"}
    source, target, mode = asked.bind.split(":")
    with open(asked.overlay) as image:
        size = int(image.read()) << 20
    command = ["bwrap", "--unshare-user", "--unshare-uts", "--cap-drop", "ALL"]
    command += ["--hostname", asked.hostname, "--size", str(size), "--tmpfs", "/"]
    for path in ("/usr", "/bin", "/lib", "/lib64", "/etc/alternatives"):
        command += ["--ro-bind-try", path, path]
    command += ["--ro-bind", asked.image, "/image", "--dir", "/root", "--chdir", asked.pwd]
    command += ["--ro-bind" if mode == "ro" else "--bind", source, target]
    command += ["--proc", "/proc", "--dev", "/dev"]
    # The tests kill all that they can see, so this is no choice.
    assert asked.containall
    command += ["--unshare-pid", "--unshare-ipc", *["--as-pid-1"] * asked.no_init]
    if asked.net and asked.network == "none":
        command.append("--unshare-net")
    if asked.memory:
        command = ["prlimit", f"--data={int(asked.memory.removesuffix('m')) << 20}", *command]
    # Like Apptainer, it lets proxy variables through even so.
    variables = {name: value for name, value in os.environ.items() if "proxy" in name.lower()}
    variables |= {"PATH": "/usr/bin:/bin", "HOME": "/root"}
    os.execvpe(command[0], [*command, *asked.argv], variables)


def main():
    asked = parse()
    with open(f"{HERE}/calls", "a") as calls:
        calls.write(json.dumps(vars(asked) | {"function": sys.argv[1]}) + "\n")
    with open(f"{HERE}/refused") as refused:
        for option in set(refused.read().split()) & set(sys.argv):
            sys.exit(f"FATAL: cannot honour {option}")
    asked.function(asked)


if __name__ == "__main__":
    main()
