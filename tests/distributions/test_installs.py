import json
import re
import shlex
import tomllib

import pytest

from support.folders import REPOSITORY
from support.manual import blocks

README = (REPOSITORY / "README.md").read_text()
SYSTEMS = [
    "x86_64-pc-windows-msvc",
    "aarch64-apple-darwin",
    "x86_64-apple-darwin",
    "x86_64-manylinux_2_39",
    "aarch64-manylinux_2_39",
]


def run_the_example(environment, readme):
    (example,) = blocks("python", readme)
    assert environment.run("python", "-c", example) == "Exported Keep.pdf\n"


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_library_is_small_and_runs_its_example(environment, sources, route):
    environment.install(sources["quietwork-runner", route])
    (site,) = environment.folder.glob("env/lib/*/site-packages")
    names = [path.name for path in site.glob("*.dist-info")]
    assert len(names) <= 20
    assert not re.search("grpc|numpy|langchain", " ".join(names))
    assert sum(path.stat().st_size for path in site.rglob("*")) <= 22_000_000
    assert (site / "quietwork/py.typed").exists()

    run_the_example(environment, (REPOSITORY / "runner/README.md").read_text())
    run_the_example(environment, README)
    (line,) = environment.run("python", "-m", "quietwork", status=1).splitlines()
    assert "install quietwork" in line


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_the_product_runs_the_readme(environment, sources, route):
    environment.install(sources["quietwork", route])
    run_the_example(environment, README)
    assert "10 candidates" in environment.run("quietwork", "demo")
    (_, folder), *commands = map(shlex.split, blocks("sh", README)[1].splitlines())
    for command in commands:
        environment.run(*command, cwd=environment.folder / folder)
    assert "[[Tidewatch Keep|" in (environment.folder / folder / "Places/Gullhaven.md").read_text()


def test_without_onnxruntime_search_matches_words_and_says_why(environment, sources, home):
    (home / "config.toml").unlink()
    environment.install(sources["quietwork", "wheel"])
    environment.pip("uninstall", "onnxruntime")
    assert json.loads(environment.run("quietwork", "demo", "world", "--json"))["healthy"]
    found = environment.run("quietwork", "-w", "world", "search", "harbour")
    assert "Gullhaven" in found
    for output in (found, environment.run("quietwork", "-w", "world", "doctor")):
        assert "onnxruntime is not installed" in output


def test_the_library_passes_its_tests_alone_with_its_oldest_dependencies(environment, sources):
    project = REPOSITORY / "runner/pyproject.toml"
    environment.install(
        "blockbuster", "hypothesis", "pytest", "pytest-timeout", "pytest-xdist", "trio"
    )
    lowest_versions = (
        "--resolution",
        "lowest-direct",
        "--upgrade",
        "-r",
        project,
        "--extra",
        "redis",
    )
    environment.pip("install", *lowest_versions)
    environment.pip("install", "--no-deps", sources["quietwork-runner", "wheel"])
    assert environment.run("python", "-c", "import pydantic; print(pydantic.VERSION)") == "2.7.0\n"
    environment.run("pytest", "-n", 3, "--dist", "worksteal", "tests/library", cwd=REPOSITORY)


def test_the_product_needs_all_that_the_library_does():
    def names(project):
        return {re.match(r"[\w-]+", line)[0] for line in project["dependencies"]}

    library, product = (
        tomllib.loads((REPOSITORY / folder / "pyproject.toml").read_text())["project"]
        for folder in ("runner", "")
    )
    assert names(library) <= names(product)
    assert library["optional-dependencies"].items() <= product["optional-dependencies"].items()


@pytest.mark.parametrize("python", ["3.11", "3.14"])
@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("folder", ["runner", ""])
def test_every_dependency_has_a_wheel(uv, folder, system, python, tmp_path):
    uv(
        *("pip", "compile", REPOSITORY / folder / "pyproject.toml", "--all-extras"),
        *("--only-binary", ":all:", "--python-platform", system, "--python-version", python),
        *("--output-file", resolved := tmp_path / "resolved.txt"),
        MACOSX_DEPLOYMENT_TARGET="14.0",
    )
    embeds = folder == "" and (system, python) != ("x86_64-apple-darwin", "3.14")
    assert ("onnxruntime==" in resolved.read_text()) == embeds
