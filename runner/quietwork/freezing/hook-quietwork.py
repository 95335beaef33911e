"""The library loads its exports on first use, which hides them from an analysis of imports."""

from PyInstaller.utils.hooks import collect_data_files

from quietwork import _HOMES

# Only some systems have a time zone database of their own.
hiddenimports = [*(f"quietwork.{home}" for home in _HOMES), "tzdata"]
datas = collect_data_files("quietwork", includes=["**/*.lua"])
