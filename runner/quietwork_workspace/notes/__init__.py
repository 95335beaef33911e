"""The pages of a workspace, and `workspace.db`, which keeps what is known about them."""
