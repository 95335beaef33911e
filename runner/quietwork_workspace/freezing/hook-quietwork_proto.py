"""The protocol loads gRPC on first use, which hides it from an analysis of imports."""

from PyInstaller.utils.hooks import collect_data_files, collect_submodules

hiddenimports = collect_submodules("quietwork_proto")
datas = collect_data_files("quietwork_proto", includes=["**/control.proto"])
