"""`Workspace`, through which the function named by `serve --app` adds categories and tools."""

import re
from collections.abc import Collection
from pathlib import Path

from quietwork import Cron, Every, InvalidInput, TaskRunner
from quietwork.extension import check_name, unknown_name
from quietwork_workspace.agent.categories import ALWAYS_ALLOWED, BUILT_IN, Category
from quietwork_workspace.config.workspace import read_cadence

_GRANTABLE = ("edit_page", "create_page", "retire_page")


class Workspace:
    def __init__(self, root: Path, workspace_id: str, runner: TaskRunner) -> None:
        self.root, self.id, self.runner = root, workspace_id, runner
        self._categories: dict[str, Category] = {}
        self._tools: list[str] = []

    def add_category(
        self,
        name: str,
        graph: str,
        *,
        cadence: str | Every | Cron = "24h",
        capabilities: Collection[str] = (),
        version: str = "1",
        only_on_change: bool = False,
    ) -> None:
        """Register a LangGraph graph, named as `module:attribute`, as a category."""
        self._check_free(name)
        capabilities = [capabilities] if isinstance(capabilities, str) else capabilities
        for capability in capabilities:
            if capability not in (*_GRANTABLE, *ALWAYS_ALLOWED):
                raise InvalidInput(
                    f"capabilities: {unknown_name('capability', capability, _GRANTABLE)}"
                )
        self._categories[name] = Category(
            name=name,
            graph=_reference(graph, "graph"),
            version=str(version),
            cadence=cadence if isinstance(cadence, Every | Cron) else read_cadence(cadence),
            capabilities=ALWAYS_ALLOWED | set(capabilities),
            reads="pages" if only_on_change else "anything",
        )

    def add_tool(self, tool: str) -> None:
        """Offer a tool, named as `module:attribute`, to prompt tasks."""
        self._tools.append(_reference(tool, "tool"))

    def _check_free(self, name: str) -> None:
        taken = {*self._categories, *(task.name for task in self.runner.health().tasks)}
        if check_name(name, "name") in taken | {category.name for category in BUILT_IN}:
            raise InvalidInput(f'name: "{name}" is taken')


def categories_of(workspace: Workspace) -> dict[str, Category]:
    return workspace._categories


def tools_of(workspace: Workspace) -> list[str]:
    return workspace._tools


def _reference(text: object, field: str) -> str:
    if not isinstance(text, str) or not re.fullmatch(r"[\w.]+:[\w.]+", text):
        raise InvalidInput(f'{field}: expected "module:attribute" as text, got {text!r}')
    return text
