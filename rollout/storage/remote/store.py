"""The files under a URL, through fsspec. Writes are atomic."""

import posixpath
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import parse_qsl, unquote

import fsspec

from environments.data.redaction import REDACTED, blank
from rollout.errors import ConfigError
from sandboxes.extras import install_command

_PASSWORD = re.compile(r"(?<=://)([^/:]*):([^/]*)@")
_PACKAGES = {"s3": "s3fs", "s3a": "s3fs", "gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs"}
_PACKAGES |= {"abfs": "adlfs", "sftp": "paramiko", "ssh": "paramiko", "smb": "smbprotocol"}
_WITH_FOLDERS = {"file", "ftp", "sftp", "smb", "hdfs", "webhdfs"}
"""These show a file while it is written, and can rename. Object stores do neither."""


class StoreError(Exception):
    """Each file system has errors of its own, which may quote a credential. This one does not."""


def without_credentials(url: str) -> str:
    return _PASSWORD.sub(r"\1@", url).partition("?")[0].rstrip("/")


class Store:
    """For one thread at a time, since some file systems have one connection."""

    def __init__(self, url: str) -> None:
        self.url, self.location = url, without_credentials(url)
        self._password = match[2] if (match := _PASSWORD.search(url)) else ""
        protocol = url.partition("://")[0]
        if "::" in protocol:
            raise ConfigError(f"run.dir={self.location}: give one URL, not a chain of them")
        try:
            fsspec.get_filesystem_class(protocol)
        except ValueError:
            raise ConfigError(f"run.dir: fsspec knows no file system {protocol}://") from None
        except ImportError as error:
            package = _PACKAGES.get(protocol)
            command = install_command("aws") if package == "s3fs" else f"pip install {package}"
            fix = f"Run `{command}`" if package else error
            raise ConfigError(f"run.dir: {protocol}:// needs a missing package. {fix}") from None
        with self._explained():
            self._fs, self._root = fsspec.url_to_fs(url, skip_instance_cache=True)
        names = self._fs.protocol
        self._has_folders = bool(_WITH_FOLDERS & {*([names] if isinstance(names, str) else names)})

    def sizes(self, folder: str = "") -> dict[str, int]:
        """Of all the files below a folder, by their names in the store."""
        with self._explained():
            self._fs.invalidate_cache()
            found = self._fs.find(self._path(folder), detail=True)
        return {posixpath.relpath(path, self._root): info["size"] for path, info in found.items()}

    def names(self, folder: str = "") -> list[str]:
        """Of what is right in a folder."""
        with self._explained(), suppress(FileNotFoundError):
            self._fs.invalidate_cache()
            paths = self._fs.ls(self._path(folder), detail=False)
            return [posixpath.relpath(path, self._root) for path in paths]
        return []

    def read(self, name: str) -> bytes | None:
        with self._explained(), suppress(FileNotFoundError):
            self._fs.invalidate_cache()
            return self._fs.cat_file(self._path(name))
        return None

    def download(self, name: str, target: Path) -> None:
        target.parent.mkdir(parents=True, exist_ok=True)
        with self._explained():
            self._fs.get_file(self._path(name), str(target))

    def write(self, name: str, content: bytes) -> None:
        self._put(name, lambda path: self._fs.pipe_file(path, content))

    def upload(self, name: str, source: Path) -> None:
        self._put(name, lambda path: self._fs.put_file(str(source), path))

    def delete(self, name: str) -> None:
        with self._explained(), suppress(FileNotFoundError):
            self._fs.rm_file(self._path(name))
        if self._has_folders and name.startswith(("checkpoints/", "bases/")):
            with suppress(Exception):  # Until a folder is not empty.
                while "/" in (name := posixpath.dirname(name)):
                    self._fs.rmdir(self._path(name))

    def _put(self, name: str, put: Callable[[str], object]) -> None:
        path = self._path(name)
        with self._explained():
            if not self._has_folders:
                put(path)
                return
            folder, base = posixpath.split(path)
            self._fs.makedirs(folder, exist_ok=True)
            put(unfinished := f"{folder}/.{base}.unfinished")
            self._fs.mv(unfinished, path)

    def _path(self, name: str) -> str:
        return posixpath.join(self._root, name).rstrip("/")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            text = f"{type(error).__name__}: {error}"
            for secret in filter(None, (self._password, unquote(self._password))):
                text = text.replace(secret, REDACTED)
            query = [value for _, value in parse_qsl(self.url.partition("?")[2])]
            raise StoreError(blank(text, query)) from None
