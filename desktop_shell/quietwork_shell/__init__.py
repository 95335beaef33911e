"""The Qt desktop shell. It is a gRPC client of the runtime, and imports none of its code."""
