"""The process in which agent graphs run. It has no authority, and calls back for everything."""

__all__: list[str] = []
