"""Changing one setting in `quietwork.toml`, and nothing else about the file."""

from quietwork.errors import InvalidInput
from quietwork_workspace.config.loading import ConfigError, parse
from quietwork_workspace.config.workspace import FILE_NAME, WorkspaceConfig, read_cadence
from quietwork_workspace.decoding import decode


def with_cadence(data: bytes, category: str, cadence: str) -> bytes:
    """The file's bytes with this cadence. Comments, encoding and line ends stay."""
    import tomlkit

    try:
        read_cadence(cadence)
    except ValueError as error:
        raise InvalidInput(str(error)) from None
    file = decode(data)
    newline = "\r\n" if "\r\n" in file.text else "\n"
    text = file.text.replace("\r\n", "\n")
    parse(text, FILE_NAME, WorkspaceConfig)
    document = tomlkit.parse(text)
    if category in document.get("categories", {}):
        document["categories"][category]["cadence"] = cadence
        text = tomlkit.dumps(document)
    else:
        table = tomlkit.dumps({"categories": {category: {"cadence": cadence}}})
        text = f"{text.rstrip()}\n\n{table}".lstrip("\n")
    try:
        if parse(text, FILE_NAME, WorkspaceConfig).category(category).cadence == read_cadence(
            cadence
        ):
            return file.encode(text.replace("\n", newline))
    except (ConfigError, UnicodeError, LookupError):
        pass
    raise ConfigError(f"{FILE_NAME}: it cannot be edited in place. Set the cadence there yourself.")
