"""A host's own category. In this folder: quietwork serve PATH --app todo_app:setup"""


def setup(workspace):
    # Named as text, so that LangGraph is imported only in the sidecar.
    workspace.add_category("todos", "todo_graph:graph", cadence="6h", capabilities=["edit_page"])
