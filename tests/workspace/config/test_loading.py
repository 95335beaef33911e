from datetime import timedelta

import pytest

from quietwork import Cron, Every
from quietwork_server.config_loading import ConfigError, parse
from quietwork_workspace.config.user import load_user_config
from quietwork_workspace.config.workspace import TEMPLATE, WorkspaceConfig, load_workspace_config
from support.folders import write
from support.runtimes import CATEGORIES

CONFIG = """# Für die Küste
ignore = ["Entwürfe/**"]
event_log_retention_days = 30

[categories.structural_maintenance]
cadence = "2 days"

[categories.content_proposals]
cadence = "0 9 * * MON"
"""
SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "utf16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf16_unmarked": lambda text: text.encode("utf-16-le"),
    "cp1252": lambda text: text.encode("cp1252"),
}


def load(root, content):
    return load_workspace_config(write(root, {"quietwork.toml": content}), CATEGORIES)


def test_a_cadence_is_a_duration_or_a_cron(root):
    config = load(root, CONFIG)
    assert config.category("structural_maintenance").cadence == Every(timedelta(days=2))
    assert config.category("content_proposals").cadence == Cron("0 9 * * MON")


def test_no_file_means_the_defaults_and_the_template_spells_them_out(root):
    bare, spelled = load_workspace_config(root, CATEGORIES), load(root, TEMPLATE)
    assert bare.event_log_retention_days == 90
    assert bare.model_dump(exclude={"categories"}) == spelled.model_dump(exclude={"categories"})


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_both_files_read_the_same_however_they_were_saved(root, home, save):
    assert load(root, save(CONFIG)) == load(root, CONFIG)
    write(home, {"config.toml": save('# Für mich\ntransport = "tcp"\n')})
    assert load_user_config().transport == "tcp"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n\nignor = []", 'line 3: no setting "ignor". Did you mean "ignore"?'),
        ("dialect = auto", "line 1: not valid TOML: invalid value. Put text in quotes"),
        ("dialect = “auto”", "Use straight quotes"),
        ("[embedding]\nenabled = True", "line 2: not valid TOML: invalid value. Write true or"),
        ('event_log_retention_days = "nine"', "event_log_retention_days: expected a whole number"),
        ('[categories.content_proposals]\ncadence = "often"', "line 2: cadence: 'often' is not"),
        ('[categories.content_proposals]\ncadence = "* * * * * *"', "has 6 fields"),
        ("a = " + "[" * 60 + "]" * 60, "limit of 50 levels"),
        ("#" * 1_000_001, "limit of 1 MB"),
        (b"\0\1\2\0\xff\0\0\0", "it is not text"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_mistake_is_named_with_its_file_line_and_fix(root, text, message):
    with pytest.raises(ConfigError) as raised:
        load(root, text)
    assert str(raised.value).startswith("quietwork.toml")
    assert message in str(raised.value)


def test_all_mistakes_come_at_once(root):
    with pytest.raises(ConfigError) as raised:
        load(root, 'dialect = "roam"\nignore = 3\n[embeding]\n')
    places = [line.split(":")[0] for line in str(raised.value).splitlines()]
    assert places == [f"quietwork.toml, line {n}" for n in (1, 2, 3)]


def test_a_value_that_can_mean_only_one_thing_is_read():
    settings = """dialect = "OBSIDIAN"
        event_log_retention_days = "90"
        ignore = "Archive/**"
        categories.content_proposals = { enabled = "True" }"""
    config = parse(settings, "quietwork.toml", WorkspaceConfig)
    assert (config.dialect, config.event_log_retention_days) == ("obsidian", 90)
    assert config.ignore == ["Archive/**"]


def test_an_ambiguous_cadence_is_refused_with_its_line(root):
    cadences = {
        "content_proposals": '"1M"',
        "external_imports": 15,
        "structural_maintenance": '"*/90 * * * *"',
    }
    with pytest.raises(ConfigError) as raised:
        load(root, "\n".join(f"categories.{name}.cadence = {it}" for name, it in cadences.items()))
    for number, (line, words) in enumerate(
        zip(str(raised.value).splitlines(), ['"monthly"', '"15m"', '"90m"'], strict=True), 1
    ):
        assert line.startswith(f"quietwork.toml, line {number}: ") and words in line
