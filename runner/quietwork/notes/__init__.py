"""The pages of a workspace: parsing, links, the index and the event log. It knows no runner."""
