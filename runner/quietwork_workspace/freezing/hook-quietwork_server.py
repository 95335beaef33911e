"""The server imports the notes plug-in by name, so an analysis of imports would leave it out."""

hiddenimports = ["quietwork_workspace.cli"]
