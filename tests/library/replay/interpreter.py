"""Executes the programs of `support/random_programs.py`. A worker process imports it too."""

import asyncio
import os
import random

from quietwork import Retry, RunFailed, TaskRunner


class Broken(Exception):
    def __init__(self, place, token):
        super().__init__(f"{place} {token}")
        self.place, self.token = place, token


def note(ledger, *words):
    descriptor = os.open(ledger, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.write(descriptor, f"{' '.join(map(str, words))}\n".encode())
    os.close(descriptor)


def work(ledger: str, place: str, failing: float, announce: bool = True) -> tuple[str, str]:
    if announce:
        note(ledger, "began", place)
    token = os.urandom(4).hex()
    if random.random() < failing:
        raise Broken(place, token)
    return place, token


async def slow_work(delay, *arguments) -> tuple[str, str]:
    await asyncio.sleep(delay)
    return work(*arguments)


async def child(run, ledger: str, place: str, failing: float, delay: float) -> tuple[str, str]:
    return await slow_work(delay, ledger, place, failing)


async def hang(ledger, place):
    note(ledger, "began", place)
    await asyncio.Event().wait()


def child_of(runner):
    return runner.task("child", retry=Retry(1))(child)


CHILD = child_of(TaskRunner())


class Interpreter:
    def __init__(self, run, ledger, failing):
        self.run, self.ledger, self.failing = run, ledger, failing
        self.cancelled = []

    async def __call__(self, node, place):
        return await getattr(self, f"do_{node[0]}")(place, *node[1:])

    async def seen(self, place, call, expected=None):
        try:
            (got, token), error = await call, None
        except Broken as broken:
            got, token, error = broken.place, broken.token, broken
        except RunFailed as failed:
            (got, token), error = failed.run.error.split()[-2:], failed
        if got != (expected or place):
            note(self.ledger, "wrong", place, got)
        if error is None or not self.failing:  # A retry may forget a failure.
            note(self.ledger, "saw", place, token)
        if error is not None:
            raise error
        return got

    async def do_step(self, place, name, delay, failing=0):
        arguments = self.ledger, place, failing or self.failing
        function = (slow_work, delay) if delay else (work,)
        return await self.seen(place, self.run.step(name, *function, *arguments))

    async def do_failing_step(self, place, name, delay):
        return await self.do_step(place, name, delay, 1)

    async def do_repeat(self, place, name, delay):
        for count in range(2):
            call = self.run.step(name, work, self.ledger, place, self.failing, False)
            await self.seen(f"{place}.{count}", call, place)
        return place

    async def do_child(self, place, name, delay, failing=0):
        handle = await self.run.spawn(CHILD, self.ledger, place, failing or self.failing, delay)
        return await self.seen(place, handle.result())

    async def do_failing_child(self, place, name, delay):
        return await self.do_child(place, name, delay, 1)

    async def do_timeout(self, place, name, delay):
        await asyncio.wait_for(self.run.step(name, hang, self.ledger, place), delay + 0.001)

    async def do_group(self, place, name, delay):
        async with asyncio.TaskGroup() as group:
            group.create_task(self.run.step(name, hang, self.ledger, f"{place}.hang"))
            group.create_task(self.do_failing_step(place, name, delay))

    async def do_defer(self, place, name, delay):
        return await self.run.defer(delay * random.uniform(0.5, 2))

    async def do_sleep(self, place, name, delay):
        return await asyncio.sleep(random.uniform(0, 0.02))

    async def do_sequence(self, place, *nodes):
        return [await self(node, f"{place}.{at}") for at, node in enumerate(nodes)]

    async def all(self, calls):
        results = await asyncio.gather(*calls, return_exceptions=True)
        for error in results:
            if isinstance(error, BaseException):
                raise error
        return results

    async def do_gather(self, place, *nodes):
        return await self.all([self(node, f"{place}.{at}") for at, node in enumerate(nodes)])

    async def do_as_completed(self, place, *nodes):
        async def member(at, node):
            return at, await self(node, f"{place}.{at}")

        tasks = [asyncio.create_task(member(*each)) for each in enumerate(nodes)]
        results = {}
        try:
            for rank, finished in enumerate(asyncio.as_completed(tasks)):
                at, results[at] = await finished
                if not self.failing:
                    note(self.ledger, "order", place, rank, at)
        except Exception:
            self.cancelled.append(f"{place}.")
            raise
        finally:
            for task in tasks:
                task.cancel()
        return [results[at] for at in sorted(results)]

    async def do_loop(self, place, changes, at_once, node):
        items = random.sample("abc", 2) if changes else ["a", "b"]
        if at_once:
            return await self.all([self(node, f"{place}.{item}") for item in items])
        return [await self(node, f"{place}.{item}") for item in items]

    async def do_try(self, place, body, fallback):
        def begin(place):
            note(self.ledger, "branch", place, "except")

        try:
            result = await self(body, f"{place}.try")
        except (Broken, RunFailed, TimeoutError, ExceptionGroup):
            await self.run.step("fallback", begin, place)
            return ["except", await self(fallback, f"{place}.except")]
        note(self.ledger, "branch", place, "try")
        return result

    async def do_finally(self, place, body):
        try:
            result = await self(body, f"{place}.body")
            note(self.ledger, "left", place)
        except Exception:
            note(self.ledger, "left", place)
            raise
        except asyncio.CancelledError:
            if place.startswith(tuple(self.cancelled)):
                note(self.ledger, "left", place)
            raise
        finally:
            await self.seen(
                f"{place}.cleanup",
                self.run.step("cleanup", work, self.ledger, f"{place}.cleanup", 0),
            )
        return result

    async def do_nest(self, place, body):
        async def outer(place):
            return await self(body, f"{place}.inner")

        return await self.run.step("outer", outer, place)


async def interpret(run, program: list, ledger: str, failing: float):
    return await Interpreter(run, ledger, failing)(program, "p")


def interpret_plainly(run, program: list, ledger: str, failing: float):
    """Each part of the outermost sequence is a `run.call` of its own."""
    interpreter = Interpreter(run, ledger, failing)
    return [run.call(interpreter, node, f"p.{at}") for at, node in enumerate(program[1:])]
