"""From a queued run to its ending."""
