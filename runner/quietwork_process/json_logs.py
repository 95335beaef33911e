"""The log format of every Quietwork process: one JSON object on each line. Internal."""

import json
import logging
from datetime import UTC, datetime

CONTEXT_FIELDS = ("task", "run", "thread_id")


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **{name: value for name in CONTEXT_FIELDS if (value := getattr(record, name, None))},
        }
        if record.exc_info and record.exc_info[0]:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)
