"""The desktop shell. It knows the runtime only through `quietwork_proto`."""
