"""Text in, structure out. Nothing here touches the disk or SQL."""
