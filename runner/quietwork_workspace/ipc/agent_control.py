"""The Control service's methods for the agent: categories, grants, questions and budgets."""

from functools import partial
from typing import Any

from quietwork import Cron, Health
from quietwork.extension import format_duration, to_ms
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_server.control.messages import health_message, json_from
from quietwork_server.control.paging import cursor_of, page_of, size_of
from quietwork_workspace.agent import grants, sources
from quietwork_workspace.agent.questions import EXPIRES_AFTER, Question
from quietwork_workspace.ipc.notes_control import NotesControl
from quietwork_workspace.notes.review import candidates

_PROFILE_FIELDS = ("provider", "model", "base_url", "api_key_env")


class WorkspaceControl(NotesControl):
    def _health_message(self, health: Health) -> pb.Health:
        message, models = health_message(health), self._workspace.supervisor.models
        calls, tokens = models.today()
        limits = models.user.budget.model_dump()
        message.budget.CopyFrom(pb.Budget(calls_today=calls, tokens_today=tokens, **limits))
        message.revision = self._workspace.revision
        return message

    async def CreateSchedule(self, request: pb.CreateScheduleRequest, context: Any) -> pb.Schedule:
        await self._check_agent_task(request.task, request.arguments_json)
        return await super().CreateSchedule(request, context)

    async def UpdateSchedule(self, request: pb.UpdateScheduleRequest, context: Any) -> pb.Schedule:
        if request.HasField("arguments_json"):
            task = (await self._schedules.get(request.id)).task
            await self._check_agent_task(task, request.arguments_json)
        return await super().UpdateSchedule(request, context)

    async def SubmitRun(self, request: pb.SubmitRunRequest, context: Any) -> pb.Run:
        await self._check_agent_task(request.task, request.arguments_json)
        return await super().SubmitRun(request, context)

    async def _check_agent_task(self, task: str, arguments: str) -> None:
        await self._workspace.check_agent_task(task, json_from(arguments, "arguments", {}))

    async def ListCategories(
        self, request: pb.ListCategoriesRequest, context: Any
    ) -> pb.ListCategoriesResponse:
        names = list(self._workspace.agent.categories)
        return pb.ListCategoriesResponse(categories=[await self._category(name) for name in names])

    async def SetGrant(self, request: pb.SetGrantRequest, context: Any) -> pb.Category:
        await self._workspace.set_grant(request.category, request.grant)
        return await self._category(request.category)

    async def SetCadence(self, request: pb.SetCadenceRequest, context: Any) -> pb.Category:
        await self._workspace.settings.set_cadence(request.category, request.cadence)
        return await self._category(request.category)

    async def SetModel(self, request: pb.SetModelRequest, context: Any) -> pb.Category:
        await self._workspace.settings.set_model(request.category, request.model)
        return await self._category(request.category)

    async def AddSource(self, request: pb.AddSourceRequest, context: Any) -> pb.Category:
        kind = request.WhichOneof("source")
        source = {str(kind): getattr(request, kind).strip()} if kind else {}
        await self._workspace.settings.add_source(request.category, source)
        return await self._category(request.category)

    async def RemoveSource(self, request: pb.RemoveSourceRequest, context: Any) -> pb.Category:
        settings = self._workspace.settings
        await settings.remove_source(request.category, request.index, request.source)
        return await self._category(request.category)

    async def ListModels(
        self, request: pb.ListModelsRequest, context: Any
    ) -> pb.ListModelsResponse:
        await self._workspace.settings.reload()  # Nothing watches the user's config.
        profiles = self._workspace.supervisor.models.user.models
        return pb.ListModelsResponse(
            models=[
                pb.ModelProfile(name=name, **profile.model_dump(include=set(_PROFILE_FIELDS)))
                for name, profile in profiles.items()
            ]
        )

    async def SaveModel(self, request: pb.ModelProfile, context: Any) -> pb.ModelProfile:
        settings = {name: getattr(request, name).strip() for name in _PROFILE_FIELDS}
        await self._workspace.settings.save_profile(request.name, settings)
        return pb.ModelProfile(name=request.name, **settings)

    async def SetBudget(self, request: pb.SetBudgetRequest, context: Any) -> pb.Budget:
        limits = {field.name: value for field, value in request.ListFields()}
        await self._workspace.settings.set_budget(limits)
        return self._health_message(self._runner.health()).budget

    async def ListQuestions(
        self, request: pb.ListQuestionsRequest, context: Any
    ) -> pb.ListQuestionsResponse:
        questions, after = self._workspace.supervisor.questions, cursor_of(request, int) or 0
        await questions.reconcile()
        found = [q for q in await questions.open() if q.id > after][: size_of(request)]
        page, token = page_of(request, found, _question_message, lambda question: question.id)
        return pb.ListQuestionsResponse(questions=page, next_page_token=token)

    async def AnswerQuestion(self, request: pb.AnswerQuestionRequest, context: Any) -> pb.Run:
        run_id = await self._workspace.supervisor.questions.answer(request.id, request.answer)
        return self._run_message(await self._runs.get(run_id))

    async def _category(self, name: str) -> pb.Category:
        agent = self._workspace.agent
        settings, spec = agent.config.category(name), await agent.spec(name)
        cadence = settings.cadence or agent.categories[name].cadence
        answers = await self._database.read(partial(grants.answers, category=name))
        denied = [need.text for need in spec.needs if answers.get(need.key) == "deny"]
        note = f"denied until it is granted again: {'; '.join(denied)}" if denied else ""
        calls, tokens = self._workspace.supervisor.models.today(name)
        return pb.Category(
            name=name,
            grant=agent.grant_of(name),
            active=name in agent.active,
            note=agent.disabled_reason(name) or note,
            cadence=(f"TZ={cadence.zone} " if cadence.zone else "") + cadence.expression
            if isinstance(cadence, Cron)
            else format_duration(cadence.interval),
            description=cadence.describe(),
            scope_summary=spec.guard.scope_summary,
            capabilities=sorted(spec.guard.capabilities),
            model=settings.model,
            sources=map(sources.name_of, spec.guard.sources),
            calls_today=calls,
            tokens_today=tokens,
            pending=await self._database.read(lambda db: candidates.count(db, "pending", name)),
        )


def _question_message(question: Question) -> pb.Question:
    return pb.Question(
        id=question.id,
        category=question.category,
        text=question.text,
        run_id=question.run,
        asked_ms=to_ms(question.asked_at),
        lapses_ms=to_ms(question.asked_at + EXPIRES_AFTER),
    )
