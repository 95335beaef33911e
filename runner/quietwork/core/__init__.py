"""Events, schedules, runs and health. Nothing here knows SQL, gRPC or Markdown."""
