"""The Redis store, which runners on many machines can share.

Each run has a *record* in Redis, which is the source of truth and is changed only by `records.lua`.
Each queued run also has a *ticket*: a BullMQ job that a worker takes in order to claim the run.

A ticket that its record no longer names is discarded, so a surplus ticket is harmless. A missing
ticket would leave a run queued for ever, so each ticket stays in an outbox until BullMQ has it.
"""
