"""The gRPC services. They convert messages and call the rest of the runtime."""
