"""Event tasks: a bounded channel, and the consumer that takes batches of events from it."""
