"""The server's part of the user's `config.toml`."""

import sys
from typing import Literal

from pydantic import ConfigDict

from quietwork_proto.paths import user_config_file
from quietwork_server.config_loading import Section, parse, read_text


class ServerConfig(Section):
    model_config = ConfigDict(extra="ignore")  # The rest of the file is for the notes runtime.

    transport: Literal["unix", "tcp"] = "tcp" if sys.platform == "win32" else "unix"


def load_server_config() -> ServerConfig:
    path = user_config_file()
    return parse(read_text(path, str(path)), str(path), ServerConfig)
