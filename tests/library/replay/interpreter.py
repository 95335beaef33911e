"""Executes the programs of `support/random_programs.py`. Worker processes import it too."""

import asyncio
import os
import random

from quietwork import Retry, RunFailed, TaskRunner


class Broken(Exception):
    def __init__(self, position, token):
        super().__init__(f"{position} {token}")
        self.position, self.token = position, token


def log_event(ledger, *words):
    descriptor = os.open(ledger, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.write(descriptor, f"{' '.join(map(str, words))}\n".encode())
    os.close(descriptor)


def work(ledger: str, position: str, failing: float, announce: bool = True) -> tuple[str, str]:
    if announce:
        log_event(ledger, "began", position)
    token = os.urandom(4).hex()
    if random.random() < failing:
        raise Broken(position, token)
    return position, token


async def slow_work(delay, *arguments) -> tuple[str, str]:
    await asyncio.sleep(delay)
    return work(*arguments)


async def child(run, ledger: str, position: str, failing: float, delay: float) -> tuple[str, str]:
    return await slow_work(delay, ledger, position, failing)


async def hang(ledger, position):
    log_event(ledger, "began", position)
    await asyncio.Event().wait()


def child_of(runner):
    return runner.task("child", retry=Retry(1))(child)


CHILD = child_of(TaskRunner())


class Interpreter:
    def __init__(self, run, ledger, failing):
        self.run, self.ledger, self.failing = run, ledger, failing
        self.cancelled = []

    async def __call__(self, node, position):
        return await getattr(self, f"do_{node[0]}")(position, *node[1:])

    async def seen(self, position, call, expected=None):
        try:
            (got, token), error = await call, None
        except Broken as broken:
            got, token, error = broken.position, broken.token, broken
        except RunFailed as failed:
            (got, token), error = failed.run.error.split()[-2:], failed
        if got != (expected or position):
            log_event(self.ledger, "wrong", position, got)
        if error is None or not self.failing:  # A retry may forget a failure.
            log_event(self.ledger, "saw", position, token)
        if error is not None:
            raise error
        return got

    async def do_step(self, position, name, delay, failing=0):
        arguments = self.ledger, position, failing or self.failing
        function = (slow_work, delay) if delay else (work,)
        return await self.seen(position, self.run.step(name, *function, *arguments))

    async def do_failing_step(self, position, name, delay):
        return await self.do_step(position, name, delay, 1)

    async def do_repeat(self, position, name, delay):
        for count in range(2):
            call = self.run.step(name, work, self.ledger, position, self.failing, False)
            await self.seen(f"{position}.{count}", call, position)
        return position

    async def do_child(self, position, name, delay, failing=0):
        handle = await self.run.spawn(CHILD, self.ledger, position, failing or self.failing, delay)
        return await self.seen(position, handle.result())

    async def do_failing_child(self, position, name, delay):
        return await self.do_child(position, name, delay, 1)

    async def do_timeout(self, position, name, delay):
        await asyncio.wait_for(self.run.step(name, hang, self.ledger, position), delay + 0.001)

    async def do_group(self, position, name, delay):
        async with asyncio.TaskGroup() as group:
            group.create_task(self.run.step(name, hang, self.ledger, f"{position}.hang"))
            group.create_task(self.do_failing_step(position, name, delay))

    async def do_receive(self, position, name, delay):
        return await self.seen(position, self.run.receive(position, tuple[str, str]))

    async def do_defer(self, position, name, delay):
        return await self.run.defer(delay * random.uniform(0.5, 2))

    async def do_sleep(self, position, name, delay):
        return await asyncio.sleep(random.uniform(0, 0.02))

    async def do_sequence(self, position, *nodes):
        return [await self(node, f"{position}.{at}") for at, node in enumerate(nodes)]

    async def all(self, calls):
        results = await asyncio.gather(*calls, return_exceptions=True)
        for error in results:
            if isinstance(error, BaseException):
                raise error
        return results

    async def do_gather(self, position, *nodes):
        return await self.all([self(node, f"{position}.{at}") for at, node in enumerate(nodes)])

    async def do_as_completed(self, position, *nodes):
        async def member(at, node):
            return at, await self(node, f"{position}.{at}")

        tasks = [asyncio.create_task(member(*each)) for each in enumerate(nodes)]
        results = {}
        try:
            for rank, finished in enumerate(asyncio.as_completed(tasks)):
                at, results[at] = await finished
                if not self.failing:
                    log_event(self.ledger, "order", position, rank, at)
        except Exception:
            self.cancelled.append(f"{position}.")
            raise
        finally:
            for task in tasks:
                task.cancel()
        return [results[at] for at in sorted(results)]

    async def do_loop(self, position, changes, at_once, node):
        items = random.sample("abc", 2) if changes else ["a", "b"]
        if at_once:
            return await self.all([self(node, f"{position}.{item}") for item in items])
        return [await self(node, f"{position}.{item}") for item in items]

    async def do_try(self, position, block, fallback):
        def begin(position):
            log_event(self.ledger, "branch", position, "except")

        try:
            result = await self(block, f"{position}.try")
        except (Broken, RunFailed, TimeoutError, ExceptionGroup):
            await self.run.step("fallback", begin, position)
            return ["except", await self(fallback, f"{position}.except")]
        log_event(self.ledger, "branch", position, "try")
        return result

    async def do_finally(self, position, block):
        try:
            result = await self(block, f"{position}.body")
            log_event(self.ledger, "left", position)
        except Exception:
            log_event(self.ledger, "left", position)
            raise
        except asyncio.CancelledError:
            if position.startswith(tuple(self.cancelled)):
                log_event(self.ledger, "left", position)
            raise
        finally:
            await self.seen(
                f"{position}.cleanup",
                self.run.step("cleanup", work, self.ledger, f"{position}.cleanup", 0),
            )
        return result

    async def do_nest(self, position, block):
        async def outer(position):
            return await self(block, f"{position}.inner")

        return await self.run.step("outer", outer, position)


async def interpret(run, program: list, ledger: str, failing: float):
    return await Interpreter(run, ledger, failing)(program, "p")


def interpret_plainly(run, program: list, ledger: str, failing: float):
    """Each part of the outermost sequence is a `run.call` of its own."""
    interpreter = Interpreter(run, ledger, failing)
    return [run.call(interpreter, node, f"p.{at}") for at, node in enumerate(program[1:])]
