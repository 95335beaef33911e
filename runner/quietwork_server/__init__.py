"""Serves any `TaskRunner` over the Control gRPC service, and provides the command line.

It knows nothing about notes. The notes runtime plugs in through `cli/notes_plugin.py`.
"""
