"""Chooses a chat model's profile, enforces the budget, and warns of failing models.

The budget is counted in the runtime, because a count in the sidecar would restart whenever a
traversal resumes.
"""

import hashlib
import os
import sqlite3
from datetime import timedelta
from typing import NamedTuple

from quietwork import InvalidInput
from quietwork.extension import Database, Extension, format_duration, from_ms, to_ms, unknown_name
from quietwork_process import keychain
from quietwork_proto.paths import user_config_file
from quietwork_proto.v1 import agent_pb2 as pb
from quietwork_workspace.agent.grants import Permission
from quietwork_workspace.agent.model_usage import Usage, add_usage, total_usage, usage_in
from quietwork_workspace.config.user import ModelProfile, UserConfig
from quietwork_workspace.notes import key_values

# Each provider's default address and API key variable. The default key is used only with the
# default address, so that it is never sent to another server.
_PROVIDER_DEFAULTS = {
    "openai": ("https://api.openai.com/v1", "OPENAI_API_KEY"),
    "anthropic": ("https://api.anthropic.com", "ANTHROPIC_API_KEY"),
    "ollama": ("http://127.0.0.1:11434", ""),
}
# Ollama defaults to 4,096 tokens on most laptops, and the tools' descriptions fill half of that.
OLLAMA_CONTEXT = 16_384
USAGE_RETENTION = timedelta(days=90)
# How long to wait before trying a refused key again. A server may refuse a good key during an
# outage, from another network, or while the key is new.
KEY_PAUSE = timedelta(minutes=15)


class Model(NamedTuple):
    name: str
    profile: ModelProfile

    @property
    def message(self) -> pb.Model:
        profile = self.profile
        address, variable = _PROVIDER_DEFAULTS[profile.provider]
        return pb.Model(
            provider=profile.provider,
            model=profile.model,
            base_url=profile.base_url or address,
            api_key_env=profile.api_key_env or ("" if profile.base_url else variable),
            timeout=profile.timeout.total_seconds(),
            max_tokens=profile.max_tokens,
            context_tokens=profile.context_tokens
            or OLLAMA_CONTEXT * (profile.provider == "ollama"),
        )

    @property
    def need(self) -> Permission:
        model = self.message
        return Permission(
            "model", f'send text from your notes to "{model.model}" at {model.base_url}'
        )

    def fingerprint(self, key_stamps: dict[str, str]) -> str:
        """A hash of the profile and its API key, too short to reveal the key."""
        variable = self.message.api_key_env or "-"
        key = os.environ.get(variable) or key_stamps.get(variable, "")
        return hashlib.sha256(f"{self.profile!r}{key}".encode(errors="replace")).hexdigest()[:6]


class Models:
    user: UserConfig

    def __init__(self, extension: Extension, database: Database) -> None:
        self._extension, self._database = extension, database
        self._refused: dict[str, str] = {}
        """By profile name: the profile's fingerprint, and when its key was refused."""
        self._failing: dict[str, str] = {}
        """By profile name: the profile's fingerprint, and its server's last error."""
        self._key_stamps: dict[str, str] = {}
        """Stand-ins for the keys in the keychain, which only the sidecar reads."""
        self._day = ""
        self._used: dict[str, Usage] = {}

    async def configure(self, user: UserConfig) -> None:
        def read(db: sqlite3.Connection) -> tuple[dict[str, str], dict[str, str], dict[str, Usage]]:
            refused, failing = (
                {name: key_values.get(db, f"{what} {name}", "") for name in user.models}
                for what in ("refused", "failing")
            )
            self._key_stamps = keychain.stamps()
            return refused, failing, usage_in(db, day)

        self.user, day = user, self._today()
        self._refused, self._failing, self._used = await self._database.read(read)
        self._day = day
        self._update_warnings()

    def named(self, name: str | None) -> Model:
        """The model with this profile name, or the default model if `name` is None."""
        models = self.user.models
        name = name or self.user.default_model or (next(iter(models)) if len(models) == 1 else None)
        if name in models:
            return Model(name, models[name])
        if name is None and models:
            raise InvalidInput(f"model: name one of {', '.join(models)}, or set default_model.")
        problem = "none is configured." if name is None else unknown_name("profile", name, models)
        raise InvalidInput(
            f"model: {problem} Add one to {user_config_file()}, such as [models.{name or 'local'}]"
            ' with provider = "ollama" and model = "llama3.2".'
        )

    def is_paused(self, model: Model) -> bool:
        """Whether the model's key was refused too recently to be tried again."""
        fingerprint, _, at = self._refused.get(model.name, "").partition(" ")
        since = self._extension.clock.now() - from_ms(int(at or 0))
        return (
            fingerprint == model.fingerprint(self._key_stamps) and timedelta() <= since < KEY_PAUSE
        )

    def today(self, category: str | None = None) -> Usage:
        used = self._used if self._day == self._today() else {}
        return total_usage([usage for name, usage in used.items() if category in (None, name)])

    async def begin_call(self, model: Model, category: str, thread_id: str) -> pb.CallPermit:
        """Check the budget and count the call in advance, so that a crash cannot lose the count."""
        if self.is_paused(model):
            when = f"less than {format_duration(KEY_PAUSE)} ago"
            return pb.CallPermit(refusal=f'the key of the model "{model.name}" was refused {when}')
        budget, day = self.user.budget, self._today()

        def begin(db: sqlite3.Connection) -> str:
            daily, run = (
                total_usage(list(usage_in(db, scope).values())) for scope in (day, thread_id)
            )
            for used, limit, what in (
                (run.calls, budget.calls_per_run, "calls a run"),
                (run.tokens, budget.tokens_per_run, "tokens a run"),
                (daily.calls, budget.calls_per_day, "calls a day"),
                (daily.tokens, budget.tokens_per_day, "tokens a day"),
            ):
                if used >= limit:
                    return f"the budget of {limit:,} {what} is spent"
            add_usage(db, (day, thread_id), category, Usage(calls=1))
            return ""

        refusal = await self._database.write(begin)
        await self.configure(self.user)
        return pb.CallPermit(refusal=refusal, over_budget=bool(refusal))

    async def end_call(
        self, model: Model, category: str, thread_id: str, report: pb.CallReport
    ) -> None:
        def end(db: sqlite3.Connection) -> None:
            add_usage(db, (self._today(), thread_id), category, Usage(tokens=max(0, report.tokens)))
            now = self._extension.clock.now()
            oldest = f"day {now - USAGE_RETENTION:%Y-%m-%d}"
            db.execute("DELETE FROM model_use WHERE scope > 'day ' AND scope < ?", (oldest,))
            fingerprint = model.fingerprint(self._key_stamps)
            if report.key_refused:
                key_values.put(db, f"refused {model.name}", f"{fingerprint} {to_ms(now)}")
            if report.failure or not report.failed:
                key_values.put(db, f"refused {model.name}", "")
                error_text = report.failure and f"{fingerprint} {report.failure}"
                key_values.put(db, f"failing {model.name}", error_text)

        await self._database.write(end)
        await self.configure(self.user)

    def _today(self) -> str:
        return f"day {self._extension.clock.now().astimezone():%Y-%m-%d}"

    def _update_warnings(self) -> None:
        failing = [
            f'The model "{name}" failed at its last call: {error_text.rstrip(".")}.'
            for name, profile in self.user.models.items()
            for fingerprint, _, error_text in [self._failing[name].partition(" ")]
            if fingerprint == Model(name, profile).fingerprint(self._key_stamps)
        ]
        if failing:
            next_step = (
                f"See to its account or its server, or change its profile in {user_config_file()}."
                " It is tried again at the next slot, or by `quietwork trigger`."
            )
            self._extension.monitor.warn("model_failing", " ".join(failing), next_step)
        else:
            self._extension.monitor.clear("model_failing")
        refused = [
            name
            for name, profile in self.user.models.items()
            if self._refused[name].partition(" ")[0]
            == Model(name, profile).fingerprint(self._key_stamps)
        ]
        if not refused:
            self._extension.monitor.clear("model_key")
            return
        self._extension.monitor.warn(
            "model_key",
            f"The key for {', '.join(refused)} is missing or was refused.",
            f"Change the profile in {user_config_file()}, or unlock the keychain, or store the key"
            " with `quietwork keys set`."
            f" A run tries it again once {format_duration(KEY_PAUSE)} have passed.",
        )
