"""The World Agent, as the runtime sees it: categories, guards, the trigger and the sidecar."""
