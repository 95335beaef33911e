# storage.py
from itertools import count
from pathlib import Path


def write(path: Path, text: str) -> None:
    """The file is whole or as it was, even if the app is killed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".tmp")
    draft.write_text(text, encoding="utf-8")
    draft.replace(path)


class Notebook:
    """Only the window changes `pages`. A task that loops over them takes a copy."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._saved: dict[str, str] = {}
        self.pages: dict[str, str] = {}
        if not self.load_new():
            self.pages["page-001"] = "Welcome"

    def load_new(self) -> list[str]:
        files = sorted(p for p in self.folder.glob("pages/*.txt") if p.stem not in self.pages)
        for path in files:
            self.pages[path.stem] = self._saved[path.stem] = path.read_text(encoding="utf-8")
        return [path.stem for path in files]

    def unused_name(self) -> str:
        return next(name for n in count(1) if (name := f"page-{n:03}") not in self.pages)

    def save(self) -> None:
        for name, text in self.pages.copy().items():
            if text != self._saved.get(name):
                write(self.folder / "pages" / f"{name}.txt", text)
                self._saved[name] = text
