from library.harness import loop_never_blocks, new_store, open_runner, release, runner  # noqa: F401
