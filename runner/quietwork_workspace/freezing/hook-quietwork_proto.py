"""A PyInstaller hook. The protocol package imports gRPC lazily, so PyInstaller would miss it."""

from PyInstaller.utils.hooks import collect_data_files, collect_submodules

hiddenimports = collect_submodules("quietwork_proto")
datas = collect_data_files("quietwork_proto", includes=["**/control.proto"])
