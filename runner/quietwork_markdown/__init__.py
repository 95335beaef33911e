"""Text in, structure out: what the runtime and the sidecar both know about Markdown and prose.

`parsing.parse_page` reads a page's links, headings and fields, and `prose.Prose` says which of its
words may be edited. `language/` reads natural language, and `values/` the names, numbers and dates
in it. Nothing here uses the disk, SQL or gRPC.
"""
