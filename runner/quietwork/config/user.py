"""`config.toml`, the user's own. Only it may name endpoints, keys and code to load."""

import sys
from typing import Literal

from quietwork.config.loading import Section, parse, read_text
from quietwork_proto.places import user_config_file


class UserConfig(Section):
    transport: Literal["unix", "tcp"] = "tcp" if sys.platform == "win32" else "unix"


def load_user_config() -> UserConfig:
    path = user_config_file()
    return parse(read_text(path, str(path)), str(path), UserConfig)
