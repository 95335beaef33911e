"""Code that all Quietwork processes share: launching, the log format and proxy settings."""
