"""Writes two npm tarballs: `quietwork`, and the package with this platform's tasks-only server.

It is a script, and not a recipe of the Makefile, so that it also runs on Windows.
"""

import argparse
import json
import platform
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path
from tempfile import TemporaryDirectory

HERE = Path(__file__).resolve().parent
PACKAGE = HERE.parent
# What the GitHub workflow builds, in Node's words.
PLATFORMS = ("darwin-arm64", "darwin-x64", "linux-arm64", "linux-x64", "win32-x64")
CPUS = {"x86_64": "x64", "amd64": "x64", "aarch64": "arm64", "arm64": "arm64"}
MAX_BYTES = 60_000_000


def npm(*words: str | Path, cwd: Path) -> None:
    if (program := shutil.which("npm")) is None:
        sys.exit("npm is not installed.")
    subprocess.run([program, "--loglevel=error", *words], cwd=cwd, check=True)


def write_manifest(folder: Path, fields: dict[str, object]) -> None:
    (folder / "package.json").write_text(json.dumps(fields, indent=2) + "\n", "utf-8")


def pack_client(scratch: Path, manifest: dict[str, object], out: Path) -> None:
    folder = scratch / "node"
    shutil.copytree(PACKAGE, folder, ignore=shutil.ignore_patterns("node_modules", "dist"))
    shutil.copytree(PACKAGE.parent / "quietwork_proto/v1", scratch / "quietwork_proto/v1")
    npm("install", "--silent", "--no-audit", "--no-fund", "--no-package-lock", cwd=folder)
    write_manifest(folder, manifest)
    npm("pack", "--silent", "--pack-destination", out, cwd=folder)


def pack_server(scratch: Path, manifest: dict[str, object], out: Path) -> None:
    # The processor that this Python was built for, which may be an emulated one.
    machine = (sysconfig.get_platform() if sys.platform == "win32" else platform.machine()).lower()
    cpu = CPUS.get(machine.removeprefix("win-"))
    if (name := f"{sys.platform}-{cpu}") not in PLATFORMS:
        sys.exit(f"There is no package for {sys.platform} on {machine}. Try `make bundle`.")
    paths = "--distpath", scratch / "frozen", "--workpath", scratch / "work"
    freeze = sys.executable, "-m", "PyInstaller", "--log-level", "WARN"
    subprocess.run([*freeze, *paths, HERE / "server.spec"], check=True)
    # npm leaves links out, so this copies what they point to.
    shutil.copytree(scratch / "frozen/server", (folder := scratch / name) / "server")
    size = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    if size > MAX_BYTES:
        sys.exit(f"The server is {size / 1e6:.1f} MB. See what server.spec can leave out.")
    fields = {
        "name": f"quietwork-{name}",
        "version": manifest["version"],
        "description": f"The tasks-only server of the quietwork package, for {name}.",
        "os": [sys.platform],
        "cpu": [cpu],
        "preferUnplugged": True,  # Yarn would keep it in an archive.
    }
    write_manifest(folder, fields | ({"libc": ["glibc"]} if sys.platform == "linux" else {}))
    npm("pack", "--silent", "--pack-destination", out, cwd=folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "--published",
        action="store_true",
        help="Make the platform packages optional dependencies. npm then fetches them by name, so"
        " use this only once those names are yours.",
    )
    options = parser.parse_args()
    (out := options.folder.resolve()).mkdir(parents=True, exist_ok=True)
    manifest = json.loads((PACKAGE / "package.json").read_text("utf-8"))
    if options.published:
        servers = {f"quietwork-{name}": manifest["version"] for name in PLATFORMS}
        manifest["optionalDependencies"] = servers
    with TemporaryDirectory() as scratch:
        pack_client(Path(scratch), manifest, out)
        pack_server(Path(scratch), manifest, out)


if __name__ == "__main__":
    main()
