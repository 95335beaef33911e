"""Creates and inspects folders of notes for tests."""

import shutil
from pathlib import Path

import pytest

REPOSITORY = Path(__file__).parents[2]
EXAMPLES = REPOSITORY / "docs/examples"
WORLD = REPOSITORY / "runner/quietwork_workspace/example"
VAULTS = REPOSITORY.parent / "shared/vaults"


def write(root, files):
    for name, content in files.items():
        (path := root / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return root


def snapshot(root):
    """Every name, byte and mode under the folder."""
    return {
        path.relative_to(root).as_posix(): (
            path.is_file() and path.read_bytes(),
            path.stat().st_mode,
        )
        for path in root.rglob("*")
    }


def copy_world(root):
    return shutil.copytree(WORLD, root, ignore=shutil.ignore_patterns("inbox"), dirs_exist_ok=True)


def copy_vault(name, root):
    """Copy a public vault to `root`, or skip the test if the vault is missing."""
    if not (VAULTS / name).is_dir():
        pytest.skip(f"the public vault {name} is not beside this clone")
    # Copy without permissions: the originals may be read-only, and Windows cannot replace a
    # read-only file.
    return shutil.copytree(VAULTS / name, root, copy_function=shutil.copyfile, dirs_exist_ok=True)


def chain(count):
    """Pages that each link to the next page, and to one page that does not exist."""
    return {f"p{n:04}.md": f"[[p{(n + 1) % count:04}]] [[gone {n}]]\n" for n in range(count)}
