"""Simulates a user who never stops. The notes keep their size, so any growth is Quietwork's."""

import itertools
import json
import random
import string

from quietwork_proto import control_pb2 as pb

EDITED_PAGES = 12
MAINTENANCE_TASKS = (
    "structural_maintenance",
    "revalidation_processing",
    "content_proposals",
    "canonical_modifications",
    "history_collapse",
)


class Load:
    def __init__(self, root, control):
        self._control, self._rng = control, random.Random(1)
        pages = sorted(root.rglob("*.md"))
        edited = self._rng.sample(pages, min(EDITED_PAGES, len(pages)))
        self._texts = {page: page.read_bytes() for page in edited}
        self._pages = itertools.cycle(edited)
        self._draft, self._final = root / "Soak draft.md", root / "Soak final.md"
        self.seconds = self.saves = self.runs = 0

    def simulate_second(self):
        self.seconds += 1
        self._run("export", "completed")
        if self.seconds % 3 == 0:
            page = next(self._pages)
            self._save(page, self._texts[page])
        if self.seconds % 10 == 0:
            self._run("break", "failed")
            self._control.Search(pb.SearchRequest(text=self._word()), timeout=120)
            self._create_rename_or_delete_draft()

    def trigger_maintenance(self):
        return [
            self._control.Trigger(pb.TriggerRequest(task=task)).id for task in MAINTENANCE_TASKS
        ]

    def expect(self, run_id, state):
        run = self._control.WaitRun(pb.RunRequest(id=run_id), timeout=600)
        assert run.state == state, run

    def _run(self, task, state):
        request = pb.SubmitRunRequest(task=task, arguments_json=json.dumps({"text": self._word()}))
        self.expect(self._control.SubmitRun(request).id, state)
        self.runs += 1

    def _save(self, page, text):
        """Save the page with new words, a changed fact and a broken link."""
        words, number = " ".join(self._word() for _ in range(20)), self._rng.randrange(100, 999)
        added = f"\n\nThe ferry takes {number} passengers. {words}. See [[{self._word()}]].\n"
        page.write_bytes(text + added.encode())
        self.saves += 1

    def _create_rename_or_delete_draft(self):
        if self._final.exists():
            self._final.unlink()
        elif self._draft.exists():
            self._draft.rename(self._final)
        else:
            self._save(self._draft, b"# Soak draft")

    def _word(self):
        return "".join(self._rng.choices(string.ascii_lowercase, k=8))
