"""`bucket://`, a stand-in for an object store over a folder: whole puts, no rename, no append."""

import os
import uuid
from pathlib import Path

import fsspec


class Bucket(fsspec.AbstractFileSystem):
    protocol, root_marker = "bucket", "/"

    @staticmethod
    def before(action, path):
        """For tests to watch requests, and to fail them."""

    @classmethod
    def _strip_protocol(cls, path):
        return fsspec.utils.infer_storage_options(path)["path"].rstrip("/")

    def ls(self, path, detail=True, **_):
        entries = [
            {
                "name": str(p),
                "size": p.stat().st_size,
                "type": "file" if p.is_file() else "directory",
            }
            for p in Path(path).iterdir()
        ]
        return entries if detail else [entry["name"] for entry in entries]

    def cat_file(self, path, **_):
        self.before("get", path)
        return Path(path).read_bytes()

    def get_file(self, path, target, **_):
        Path(target).write_bytes(self.cat_file(path))

    def pipe_file(self, path, content, **_):
        self.before("put", path)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        arriving = Path(os.environ["XDG_CACHE_HOME"], uuid.uuid4().hex)
        arriving.write_bytes(content)
        arriving.replace(path)

    def put_file(self, source, path, **_):
        self.pipe_file(path, Path(source).read_bytes())

    def rm_file(self, path):
        self.before("delete", path)
        Path(path).unlink()


fsspec.register_implementation("bucket", Bucket, clobber=True)
