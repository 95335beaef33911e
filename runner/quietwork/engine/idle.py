"""Deciding that a runner has nothing more to do now."""

import asyncio

from quietwork.engine.components import Components

# Real seconds between checks. The pause grows, so that long work costs next to nothing.
FIRST_PAUSE, LONGEST_PAUSE = 0.001, 0.1


async def wait_until_idle(parts: Components, unless: asyncio.Event) -> None:
    """Return when nothing is being executed or can start, at the event, or if the runner stops."""
    pause, was_idle = FIRST_PAUSE, False
    while parts.phase == "running" and not unless.is_set():
        # A service may be about to react to a commit, so one look is not enough.
        if (is_idle := _is_idle(parts)) and was_idle:
            return
        await asyncio.sleep(FIRST_PAUSE if (was_idle := is_idle) else pause)
        pause = min(1.2 * pause, LONGEST_PAUSE)


def _is_idle(parts: Components) -> bool:
    services = parts.scheduler, parts.executor, parts.battery, parts.probes, parts.app_hooks
    return all(service.is_idle for service in services) and not any(
        consumer.is_busy and not parts.is_task_paused(consumer.name)
        for consumer in parts.registry.consumers()
    )
