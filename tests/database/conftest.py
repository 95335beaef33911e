from core.harness import loop_never_blocks, release  # noqa: F401
