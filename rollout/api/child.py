"""The process in which a call of the Python API runs its job."""

import os
import pickle
import pkgutil
import signal
import sys
import threading
import traceback
from pathlib import Path

from environments.data import python_objects
from environments.data.text_files import InputError
from rollout.api.launcher import ANSWER, REQUEST
from rollout.api.request import Request
from rollout.cli import JOBS, prepared_for, start_process, with_defaults_of
from rollout.errors import ConfigError, RunError, Terminated


def main(folder: Path) -> None:
    threading.Thread(target=_stop_with_caller, args=[os.dup(0)], daemon=True).start()
    answer: str | BaseException
    try:
        answer = _run(pickle.loads((folder / REQUEST).read_bytes()))
    except (ConfigError, InputError) as error:
        answer = ConfigError(str(error))
    except Terminated as stop:
        answer = RunError(f"{stop}. The same call resumes the run")
    except RunError as error:
        answer = RunError(str(error))
    except KeyboardInterrupt:
        answer = RunError("the run was interrupted")
    except Exception:
        answer = RunError(f"the run failed:\n{traceback.format_exc()}")
    if folder.exists():
        (folder / ANSWER).write_bytes(pickle.dumps(answer))


def _run(request: Request) -> str:
    from rollout.config.compose import compose

    start_process()
    python_objects.install(request.objects)
    config = compose(with_defaults_of(request.job, request.overrides), request.reward)
    with prepared_for(config, request.job):
        if request.tools:
            pkgutil.resolve_name("environments.tools:install_tools")(pickle.loads(request.tools))
        return pkgutil.resolve_name(JOBS[request.job]).run(config).location


def _stop_with_caller(pipe: int) -> None:
    os.read(pipe, 1)
    # Nobody reads the output any more, and a broken pipe must not cost the last checkpoint.
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
