"""Changes one setting in either config file, preserving comments, encoding and line endings.

Each public function takes the file's bytes and returns the new bytes.
"""

import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from quietwork import InvalidInput
from quietwork_proto.paths import user_config_file
from quietwork_server.config_loading import ConfigError, Section, parse, validate_settings
from quietwork_server.decoding import decode
from quietwork_workspace.config.user import Budget, ModelProfile, UserConfig
from quietwork_workspace.config.workspace import (
    FILE_NAME,
    CategoryConfig,
    Source,
    WorkspaceConfig,
    read_cadence,
)

Table = dict[str, Any]

_SECRET = re.compile(r"(key|token|secret|passw(or)?d|auth|sig|signature)$", re.IGNORECASE)


def with_cadence(data: bytes, category: str, cadence: str) -> bytes:
    try:
        read_cadence(cadence)
    except ValueError as error:
        raise InvalidInput(str(error)) from None
    return _edited(data, WorkspaceConfig, ("categories", category), _setting({"cadence": cadence}))


def with_model(data: bytes, category: str, model: str) -> bytes:
    return _edited(data, WorkspaceConfig, ("categories", category), _setting({"model": model}))


def with_source(data: bytes, category: str, source: Mapping[str, str]) -> bytes:
    import tomlkit
    from tomlkit.items import AoT

    def add(table: Table) -> None:
        if "sources" not in table:
            table["sources"] = tomlkit.array()
        entry = tomlkit.table() if isinstance(table["sources"], AoT) else tomlkit.inline_table()
        entry.update(source)
        if source not in table["sources"]:
            table["sources"].append(entry)

    query = urlsplit(validate_settings(source, Source).feed or "").query
    if any(_SECRET.search(name) for name, _ in parse_qsl(query)):
        raise InvalidInput("feed: a key does not belong in a file that is synced with notes.")
    known = _parsed(data, WorkspaceConfig).get("categories", {}).get(category, {})
    validate_settings({"sources": [*known.get("sources", ()), dict(source)]}, CategoryConfig)
    return _edited(data, WorkspaceConfig, ("categories", category), add)


def without_source(data: bytes, category: str, source: Source) -> bytes:
    def remove(table: Table) -> None:
        written = [dict(entry) for entry in table.get("sources", ())]
        if (entry := source.model_dump(exclude_none=True)) in written:
            del table["sources"][written.index(entry)]
            if len(written) == 1:
                del table["sources"]

    return _edited(data, WorkspaceConfig, ("categories", category), remove)


def with_profile(data: bytes, name: str, settings: Mapping[str, str]) -> bytes:
    """Add or update a model profile. An empty value removes a setting, and omitted ones stay."""
    validate_settings({key: value for key, value in settings.items() if value}, ModelProfile)
    before = _parsed(data, UserConfig)
    others = list(before.get("models", ()))
    if name not in others and not re.fullmatch(r"\w[\w.-]{0,39}", name):
        raise InvalidInput('name: expected one short word, such as "local".')
    # A single profile is the default implicitly. Keep it the default when a second is added.
    if len(others) == 1 and name not in others and "default_model" not in before:
        data = _edited(data, UserConfig, (), _setting({"default_model": others[0]}))
    return _edited(data, UserConfig, ("models", name), _setting(settings))


def with_budget(data: bytes, limits: Mapping[str, int]) -> bytes:
    validate_settings(limits, Budget)
    return _edited(data, UserConfig, ("budget",), _setting(limits))


def _setting(values: Mapping[str, object]) -> Callable[[Table], None]:
    def change(table: Table) -> None:
        for key, value in values.items():
            if value == "":
                table.pop(key, None)
            elif table.get(key) != value:
                table[key] = value

    return change


def _label(model: type[Section]) -> str:
    return FILE_NAME if model is WorkspaceConfig else str(user_config_file())


def _parsed(data: bytes, model: type[Section]) -> Table:
    parse(text := decode(data).text.replace("\r\n", "\n"), _label(model), model)
    return tomllib.loads(text)


def _edited(
    data: bytes, model: type[Section], path: Sequence[str], change: Callable[[Table], None]
) -> bytes:
    import tomlkit
    from tomlkit.exceptions import TOMLKitError

    wanted, file = _parsed(data, model), decode(data)
    change(reduce(lambda table, key: table.setdefault(key, {}), path, wanted))
    if _pruned(wanted) == _pruned(_parsed(data, model)):
        return data
    text = file.text.replace("\r\n", "\n")
    # TOML can write one table in many ways, so verify the edit by parsing the result.
    try:
        document = tomlkit.parse(text)
        table: Any = document
        for key in path:
            table = None if table is None else table.get(key)
        if table is None:
            change(table := tomlkit.table())
            added = tomlkit.dumps(reduce(lambda inner, key: {key: inner}, reversed(path), table))
            text = f"{text.rstrip()}\n\n{added}".lstrip("\n")
        else:
            change(table)
            text = tomlkit.dumps(document)
        after = file.encode(text.replace("\n", "\r\n" if "\r\n" in file.text else "\n"))
        if _pruned(_parsed(after, model)) == _pruned(wanted):
            return after
    except (ValueError, LookupError, ConfigError, TOMLKitError):
        pass
    raise ConfigError(f"{_label(model)}: it cannot be edited in place. Change it there yourself.")


def _pruned(value: Any) -> Any:
    """Remove empty tables, which do not affect the settings."""
    if not isinstance(value, dict):
        return value
    return {key: kept for key, inner in value.items() if (kept := _pruned(inner)) != {}}
