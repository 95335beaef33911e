"""What the agents' tools do, under a guard. The sidecar's package describes them to a model."""
