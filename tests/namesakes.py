"""A user's folder whose files have the names of our packages, and note it if they are run."""

FILES = ("train.py", "parsers.py", "conf.py", "actors.py")
FOLDERS = ("environments", "sandboxes")


class Namesakes:
    def __init__(self, folder, *more_modules):
        """`rollout` is one more only where Python is not asked to find it in this folder."""
        self.folder, self._log = folder, folder.with_name(f"{folder.name}-executed")
        self.note = f"with open({str(self._log)!r}, 'a') as log: print(__name__, file=log)\n"
        packages = [f"{name}/__init__.py" for name in FOLDERS]
        for name in (*FILES, *packages, *(f"{module}.py" for module in more_modules)):
            self.write(name, self.note)

    def write(self, name, text):
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(text)

    def executed(self):
        return self._log.read_text().split() if self._log.exists() else []
