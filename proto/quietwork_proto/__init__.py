"""Finding a Quietwork runtime, and talking to it. The names in `__all__` are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from quietwork_proto.endpoint import PROTOCOL, Endpoint, find_endpoint

if TYPE_CHECKING:
    from quietwork_proto.channels import dial, dial_async
    from quietwork_proto.v1 import control_pb2, control_pb2_grpc

__all__ = [
    "PROTOCOL",
    "Endpoint",
    "control_pb2",
    "control_pb2_grpc",
    "dial",
    "dial_async",
    "find_endpoint",
]


def __getattr__(name: str) -> Any:
    # gRPC takes a tenth of a second to load, which finding an endpoint does not need.
    if name in ("dial", "dial_async"):
        return getattr(import_module(f"{__name__}.channels"), name)
    if name in __all__:
        return import_module(f"{__name__}.v1.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
