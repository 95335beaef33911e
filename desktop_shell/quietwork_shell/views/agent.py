"""The Agent view: a card for each category, and the token budget."""

from collections.abc import Sequence
from functools import partial

from PySide6.QtWidgets import QProgressBar, QScrollArea

from quietwork_proto import control_pb2 as pb
from quietwork_shell.connection import Connection
from quietwork_shell.views.agent_forms import BudgetForm
from quietwork_shell.views.base import View
from quietwork_shell.views.category_card import CategoryCard
from quietwork_shell.views.keys_dialog import KeysDialog
from quietwork_shell.widgets import LayoutPart, button, column, label, panel


class Agent(View):
    title = "Agent"

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self.subtitle.setText("What it may do, and how often.")
        self.cards: dict[str, CategoryCard] = {}
        self._cards, self._budget = column(None), label(role="muted", wrap=False)
        self._spent = QProgressBar(textVisible=False, maximum=1000)
        scroll = QScrollArea(widgetResizable=True)
        scroll.setWidget(panel(self._cards))
        self.budget = button("Budget…", self._ask_for_budget)
        self.keys = button("API keys…", self._show_keys)
        tools: list[LayoutPart] = [
            column(None, self._budget, self._spent),
            column(None, self.budget),
            column(None, self.keys),
        ]
        self.arrange(tools, scroll, grow=scroll, focus=scroll)

    def refresh(self) -> None:
        def list_categories(reply: pb.ListModelsResponse) -> None:
            show = partial(self._show, reply.models)
            self.connection.call("ListCategories", pb.ListCategoriesRequest(), show)

        self.connection.call("ListModels", pb.ListModelsRequest(), list_categories)

    def _ask_for_budget(self) -> None:
        self.budget_form = BudgetForm(self, self.connection)
        self.budget_form.open()

    def _show_keys(self) -> None:
        self.keys_dialog = KeysDialog(self, self.connection)
        self.keys_dialog.open()

    def _show(self, profiles: Sequence[pb.ModelProfile], reply: pb.ListCategoriesResponse) -> None:
        budget = self.connection.health.budget
        self._budget.setText(f"{budget.tokens_today:,} of {budget.tokens_per_day:,} tokens today")
        self._spent.setValue(min(1000, 1000 * budget.tokens_today // max(1, budget.tokens_per_day)))
        for name in self.cards.keys() - {category.name for category in reply.categories}:
            self.cards.pop(name).deleteLater()
        for position, category in enumerate(reply.categories):
            if category.name not in self.cards:
                self.cards[category.name] = CategoryCard(self.connection, category.name)
                self._cards.insertWidget(position, self.cards[category.name])
            self.cards[category.name].show_category(category, profiles)
