"""The nine phases of an experiment, and the tools that the model may call in each."""

from collections.abc import Awaitable, Callable
from typing import Any, Literal, TypedDict

from langchain_core.tools import BaseTool, StructuredTool

from quietwork_sidecar.models.conversation import Entry
from quietwork_sidecar.research.worktree import MAX_FILE_SIZE, Measurement, Study, Worktree
from quietwork_sidecar.runtime_client import RuntimeClient

Phase = Literal[
    "bootstrap",
    "baseline",
    "propose",
    "edit",
    "commit",
    "run",
    "evaluate",
    "record",
    "decide",
    "done",
]
MAX_LEDGER_ENTRIES = 500


class State(TypedDict, total=False):
    study: Study
    phase: Phase
    entries: list[Entry]
    turns: int
    # These carry over from one experiment to the next.
    measured_by: list[Any]
    best_commit: str
    best: float | None
    ledger: list[dict[str, Any]]
    # These belong to the current experiment. Edits are held here until the commit, so that a step
    # can be repeated.
    idea: str
    edits: dict[str, str]
    trial_commit: str
    trial: Measurement
    verdict: Literal["kept", "discarded", "crashed"]


class PhaseTools:
    """The tools' names and docstrings are shown to the model.

    Each leaves its effect in `update`.
    """

    def __init__(self, state: State, client: RuntimeClient) -> None:
        self._state, self._client, self._study = state, client, state["study"]
        self._worktree = Worktree(self._study)
        self.update = State()

    def tools(self) -> list[BaseTool]:
        kept = self._state.get("verdict") == "kept"
        offered: dict[Phase, list[Callable[..., Awaitable[str]]]] = {
            "bootstrap": [self.set_up_worktree],
            "baseline": [self.measure_baseline],
            "propose": [self.read_file, self.propose_experiment],
            "edit": [self.read_file, self.write_file, self.replace_in_file, self.finish_editing],
            "commit": [self.commit_experiment],
            "run": [self.run_experiment],
            "evaluate": [self.evaluate_result],
            "record": [self.record_result],
            "decide": [self.accept_experiment if kept else self.revert_experiment],
            "done": [],
        }
        return [
            StructuredTool.from_function(coroutine=tool) for tool in offered[self._state["phase"]]
        ]

    async def set_up_worktree(self) -> str:
        """Create the branch and the worktree for the experiments."""
        self.update = State(phase="baseline", best_commit=await self._worktree.set_up())
        return f"Its files: {', '.join((await self._worktree.list_files())[:200])}"

    async def measure_baseline(self) -> str:
        """Run the command on the code as it is."""
        found = await self._client.with_heartbeat(
            self._worktree.measure(self._state["best_commit"])
        )
        self.update = State(phase="propose", best=found["value"], trial=found)
        return f"The baseline is {found['value']}. The output ended:\n{found['output']}"

    async def read_file(self, path: str) -> str:
        """Read a file of the repository, with this experiment's edits."""
        edits = self._state["edits"]
        return edits[path] if path in edits else self._worktree.read(path)

    async def propose_experiment(self, idea: str) -> str:
        """State the one change to try, and why it should help."""
        self.update = State(phase="edit", idea=" ".join(idea.split())[:300])
        return "Now make that change."

    async def write_file(self, path: str, text: str) -> str:
        """Replace the whole of a file that may be edited."""
        self._worktree.check_editable(path)
        if len(text) > MAX_FILE_SIZE:
            raise ValueError("the text is past the limit of 200 kB")
        self.update = State(edits={**self._state["edits"], path: text})
        return f"{path} is changed."

    async def replace_in_file(self, path: str, old: str, new: str) -> str:
        """Replace text that occurs once in a file that may be edited."""
        if (count := (text := await self.read_file(path)).count(old)) != 1:
            raise ValueError(f"`old` must occur once in {path}, and occurs {count} times")
        return await self.write_file(path, text.replace(old, new))

    async def finish_editing(self) -> str:
        """Say that the change is whole."""
        if not self._state["edits"]:
            raise ValueError("no file has been changed yet")
        self.update = State(phase="commit")
        return "Now commit it."

    async def commit_experiment(self, message: str) -> str:
        """Commit the change to the experiments' branch."""
        commit = await self._worktree.commit(
            self._state["best_commit"], self._state["edits"], message
        )
        self.update = State(phase="run", trial_commit=commit)
        return f"Committed as {commit[:8]}."

    async def run_experiment(self) -> str:
        """Run the command on the change."""
        found = await self._client.with_heartbeat(
            self._worktree.measure(self._state["trial_commit"])
        )
        self.update = State(phase="evaluate", trial=found)
        return f"The output ended:\n{found['output']}"

    async def evaluate_result(self) -> str:
        """Have the result compared with the best so far."""
        value, best = self._state["trial"]["value"], self._state["best"]
        self.update = State(phase="record", verdict="crashed" if value is None else "discarded")
        if (
            value is not None
            and best is not None
            and value != best
            and (value < best) == (self._study["direction"] == "lower")
        ):
            self.update["verdict"] = "kept"
        return f"{value} against {best}: {self.update['verdict']}."

    async def record_result(self, note: str = "") -> str:
        """Add the experiment to the ledger, with a note on what it taught."""
        state = self._state
        entry = {
            "number": state["ledger"][-1]["number"] + 1 if state["ledger"] else 1,
            "verdict": state["verdict"],
            "value": state["trial"]["value"],
            "commit": state["trial_commit"][:8],
            "idea": state["idea"],
            "note": " ".join(note.split())[:300],
        }
        self.update = State(phase="decide", ledger=[*state["ledger"], entry][-MAX_LEDGER_ENTRIES:])
        return "Recorded."

    async def accept_experiment(self) -> str:
        """Keep the change, which is an improvement."""
        await self._worktree.reset(commit := self._state["trial_commit"])
        self.update = State(phase="done", best_commit=commit, best=self._state["trial"]["value"])
        return "Kept."

    async def revert_experiment(self) -> str:
        """Take the change back."""
        await self._worktree.reset(self._state["best_commit"])
        self.update = State(phase="done")
        return "Reverted."
