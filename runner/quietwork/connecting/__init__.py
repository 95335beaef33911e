"""`connect`: the runs and schedules of a store, from a process other than its runner's."""
