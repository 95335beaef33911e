"""The settings in the user's `config.toml`. Only this file may name servers, keys and code."""

import re
from datetime import timedelta
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from quietwork.extension import unknown_name
from quietwork_proto.paths import user_config_file
from quietwork_server.config import ServerConfig
from quietwork_server.config_loading import Section, parse, read_text
from quietwork_workspace.config.workspace import PositiveSpan

DEFAULT_MODEL = "Xenova/all-MiniLM-L6-v2"

Count = Annotated[int, Field(ge=1, le=10**12)]


def _endpoint(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or not url.isprintable():
        raise ValueError("base_url: expected an address that starts with https:// or http://")
    if parts.username or parts.password or parts.query:
        raise ValueError("base_url: put the key in an environment variable, named by api_key_env")
    return url


def _variable(name: str) -> str:
    # The error omits the value, which may be the key itself.
    if not re.fullmatch(r"[A-Z_][A-Z0-9_]{0,99}", name):
        raise ValueError("api_key_env: expected the name of a variable, such as OPENAI_API_KEY")
    return name


class ModelProfile(Section):
    provider: Literal["ollama", "openai", "anthropic"]
    model: Annotated[str, Field(min_length=1)]
    base_url: Annotated[str, AfterValidator(_endpoint)] | None = None
    api_key_env: Annotated[str, AfterValidator(_variable)] | None = None
    timeout: PositiveSpan = timedelta(minutes=2)
    max_tokens: Annotated[int, Field(ge=1, le=1_000_000)] = 4096
    context_tokens: Annotated[int, Field(ge=1024, le=100_000_000)] | None = None


class Budget(Section):
    calls_per_run: Count = 50
    tokens_per_run: Count = 200_000
    calls_per_day: Count = 300
    tokens_per_day: Count = 1_000_000


class EmbeddingModel(Section):
    enabled: bool = True
    model: Annotated[str, Field(min_length=1)] = DEFAULT_MODEL


class UserConfig(ServerConfig):
    model_config = ConfigDict(extra="forbid")

    default_model: str | None = None
    models: dict[str, ModelProfile] = {}
    budget: Budget = Field(default_factory=Budget)
    embedding: EmbeddingModel = Field(default_factory=EmbeddingModel)

    @model_validator(mode="after")
    def _default_exists(self) -> Self:
        if self.default_model is not None and self.default_model not in self.models:
            raise ValueError(
                f"default_model: {unknown_name('model', self.default_model, self.models)}"
            )
        return self


def load_user_config() -> UserConfig:
    path = user_config_file()
    return parse(read_text(path, str(path)), str(path), UserConfig)
