"""What is inside a `TaskRunner`: its components, their start and shutdown, and their health."""
