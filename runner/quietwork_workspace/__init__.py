"""The notes runtime: the process that looks after one folder of Markdown notes.

It is built on the `quietwork` library, and all of it is internal. Start reading at `runtime`.
"""
