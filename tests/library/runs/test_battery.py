"""Which of Linux's power supplies mean that the machine is on battery."""

import sys

import pytest

from quietwork.runs.execution import battery

MOUSE = {"hidpp_battery_0": {"type": "Battery", "scope": "Device", "status": "Discharging"}}
PEN = {"wacom_ac_0": {"type": "Mains", "scope": "Device", "online": "1"}}


def supply(status, name="BAT0"):
    return {name: {"type": "Battery", "status": status}}


def charger(online, name="ADP1", kind="Mains"):
    return {name: {"type": kind, "online": online}}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems tell only of their own battery")
@pytest.mark.parametrize(
    ("supplies", "expected"),
    [
        ({}, False),
        (MOUSE, False),
        (MOUSE | supply("Full", "macsmc-battery"), False),
        (MOUSE | PEN | supply("Discharging") | charger("0"), True),
        (supply("Not charging") | supply("Discharging", "BAT1"), True),
        (supply("Discharging", "CMB0"), True),
        (supply("Discharging") | charger("0") | charger("1", "ucsi-source", "USB"), False),
    ],
)
def test_only_the_systems_own_supplies_count(tmp_path, monkeypatch, supplies, expected):
    for name, attributes in supplies.items():
        (tmp_path / name).mkdir()
        for attribute, value in attributes.items():
            (tmp_path / name / attribute).write_text(f"{value}\n")
    monkeypatch.setattr(battery, "LINUX_SUPPLIES", tmp_path)
    assert battery.machine_is_on_battery() is expected
