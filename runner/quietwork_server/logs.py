"""The runtime's own log: JSON lines that name the task and the run."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import RotatingFileHandler
from pathlib import Path

from quietwork.extension import current_call
from quietwork_process.json_logs import JsonFormatter


def _add_task_and_run(record: logging.LogRecord) -> bool:
    if (call := current_call.get()) is not None and not hasattr(record, "task"):
        record.task, record.run = call.task, call.run_id
    return True


@contextmanager
def logging_to(handler: logging.Handler) -> Iterator[None]:
    handler.setFormatter(JsonFormatter())
    handler.addFilter(_add_task_and_run)
    logging.getLogger().addHandler(handler)
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)
        handler.close()


def log_file(state: Path) -> logging.Handler:
    path = state / "quietwork.log"
    return RotatingFileHandler(
        path, maxBytes=2_000_000, backupCount=2, encoding="utf-8", delay=True
    )


def log_stream() -> logging.Handler:
    return logging.StreamHandler(sys.stderr)


def take_over_logging() -> None:
    """Configure global logging. Call it only in Quietwork's own process, never in a host's."""
    # Do not print a traceback when logging meets a full disk or a closed pipe.
    logging.raiseExceptions = False
    logging.captureWarnings(True)
    logging.getLogger().setLevel(logging.INFO)
    logging.getLogger("watchfiles").setLevel(logging.WARNING)
