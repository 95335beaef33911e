"""Files at and past each limit, in processes whose memory and CPU time are capped.

The limits of runs and schedules are in tests/library, and that of a feed in tests/sidecar.
"""

import json
import subprocess

from support.chaos import scaled
from support.commands import QUIETWORK
from support.folders import write
from support.skips import WINDOWS, windows_lacks

# 1.5 GB of data, threads' stacks included, and two minutes of CPU, for each process.
CAPPED = ["sh", "-c", 'ulimit -d 1500000; ulimit -t 120; exec "$@"', "-", *QUIETWORK]
if WINDOWS:  # It has no ulimit, so only the findings are checked.
    CAPPED = QUIETWORK
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))
DENSE = [
    "[[a]] ",
    "[",
    "> ",
    "# h\n",
    "*a",
    "- x\n  ",
    "`",
    "<a ",
    "Word ",
    "[a](",
    "%% {{ ",
    "|a|\n",
    "\n",
]


def capped(root, *arguments):
    return subprocess.run([*CAPPED, "-w", root, *arguments], capture_output=True, text=True)


def test_a_page_past_a_limit_is_a_finding_and_one_at_it_is_read(root):
    size, dense = scaled(600_000, 9_999_000), scaled(DENSE[:1], DENSE)
    write(root, {f"dense {n}.md": unit * (size // len(unit)) for n, unit in enumerate(dense)})
    matter = {"bomb": BOMB, "deep": f"a: {'[' * 100_000}\n", "long": f"a: {'x' * 1_000_001}\n"}
    write(root, {f"{name}.md": f"---\n{text}---\n[[Gone]]\n" for name, text in matter.items()})
    write(
        root,
        {
            "a.md": "",
            "Word Word.md": "",
            "code.md": "```\n" + "[[no]]\n\n" * 100_000 + "```\n[[Gone]]",
        },
    )
    with (root / "huge.md").open("wb") as file:
        file.truncate(5_000_000_000)
    done = capped(root, "once")
    assert (done.returncode, done.stderr) == (0, ""), done.stdout[:2000]
    findings = json.loads(capped(root, "findings", "--json").stdout)
    said = {
        f["page"]: f["message"]
        for f in findings
        if f["kind"] in ("unreadable", "invalid_front_matter")
    }
    limits = {"huge.md": "10 MB", "bomb.md": "1 MB", "long.md": "1 MB", "deep.md": "50 levels"}
    assert {page: limits.get(page) in message for page, message in said.items()} == dict.fromkeys(
        limits, True
    )
    broken = [f["page"] for f in findings if f["kind"] == "broken_link"]
    assert broken == ["bomb.md", "code.md", "deep.md", "long.md"]


def test_a_config_past_a_limit_is_refused(root):
    for text, limit in ("#" * 1_000_001, "1 MB"), (f"a = {'[' * 100_000}", "50 levels"):
        done = capped(write(root, {"quietwork.toml": text}), "once")
        assert (done.returncode, f"limit of {limit}" in done.stderr) == (2, True)


@windows_lacks("ulimit")
def test_unclosed_markup_does_not_take_quadratic_time(root):
    """At this size, that would be many minutes, and the cap would end it."""
    units = ["[[", "](", "<a id=", "{{ ", "#+BEGIN_SRC ", "\n", "x"]
    size = scaled(120_000, 400_000)
    pages = {f"p{n}.md": "Orla Venn is here.\n" + u * (size // len(u)) for n, u in enumerate(units)}
    linking = {f"k{n}.md": "[[Orla Venn]] is linked here.\n" for n in range(len(units))}
    write(root, {**pages, **linking, "Orla Venn.md": "", "logseq/config.edn": "{}"})
    assert capped(root, "once").returncode == 0
    (candidate,) = json.loads(capped(root, "candidates", "list", "--json").stdout)
    assert sorted(candidate["pages"]) == sorted(pages)
