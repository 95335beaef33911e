"""Failures that a host reports, and the retry policies that judge them."""

from quietwork import ExecutionFailed, Retry
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_server.control.messages import given


class HostFailure(ExecutionFailed):
    def __init__(self, failure: pb.BodyFailure, *, had_own_retries: bool = False) -> None:
        """`had_own_retries`: it comes from a step that has used up its own retries."""
        super().__init__(failure.message)
        self.retry: bool | None = given(failure, "retry")
        self.is_transient = failure.transient and not had_own_retries
        self.headers = {"retry-after": failure.retry_after}


def retry_from(options: pb.TaskOptions | pb.EventOptions | pb.Ask) -> Retry:
    def should_retry(error: BaseException) -> bool:
        if not isinstance(error, HostFailure):
            return False
        if error.retry is not None:
            return error.retry
        return options.HasField("retry") or error.is_transient

    attempts, delays = given(options.retry, "attempts"), list(options.retry.delays)
    return Retry(attempts, on=should_retry, delays=delays)
