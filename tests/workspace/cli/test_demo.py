import shutil

from support.commands import Command
from support.folders import snapshot, write


def test_a_second_demo_keeps_what_was_done_and_a_new_one_starts_afresh(tmp_path):
    quietwork = Command(world := tmp_path / "new/demo")
    assert quietwork.json("demo")["healthy"]
    quietwork("candidates", "accept", 2)
    quietwork("candidates", "reject", 6)
    before = snapshot(world)
    assert "8 candidates" in quietwork("demo").stdout
    assert snapshot(world) == before

    shutil.rmtree(world)
    assert "10 candidates" in quietwork("demo").stdout


def test_the_demo_is_never_written_among_the_users_files(root, quietwork):
    before = snapshot(write(root, {"README.md": "Mine.", "quietwork.toml": ""}))
    assert "is not empty" in quietwork.error("demo")
    assert "cannot be written" in quietwork.error("demo", root / "README.md", status=1)
    assert snapshot(root) == before
