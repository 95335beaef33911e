"""Event tasks: a bounded channel, and the consumer that takes batches from it."""
