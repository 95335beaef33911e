"""`connect`: access to a store's runs and schedules from a process other than the runner's."""
