import sys
from pathlib import Path

from support.photo_importer_check import check_importer


def test_each_photo_has_its_own_result_through_kills_and_a_changing_folder(tmp_path):
    check_importer(
        [sys.executable, Path(__file__).with_name("photo_importer.py"), tmp_path], tmp_path
    )
