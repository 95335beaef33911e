"""The store for many machines. BullMQ queues a ticket for each run, beside its record.

The record is the truth, and each change to it is one call of `records.lua`. A ticket that its
record no longer names is thrown away, so a ticket too many does no harm. A ticket too few would,
so each is owed in an outbox from the moment of the change until BullMQ has it.
"""
