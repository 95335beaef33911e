"""A task of the user's in the Windows Task Scheduler."""

import getpass
import os
from pathlib import PureWindowsPath
from xml.sax.saxutils import escape

from quietwork.background.job import Job, run_tool

# The settings undo the defaults, by which a task neither starts nor goes on while on battery, does
# not make up for a missed time, and is stopped after 72 hours.
_TASK = """<?xml version="1.0" encoding="UTF-16"?>
<Task version="1.3" xmlns="http://schemas.microsoft.com/windows/2004/02/mit/task">
  <RegistrationInfo><Description>Background work of {id}</Description></RegistrationInfo>
  <Triggers>
    <LogonTrigger><UserId>{user}</UserId></LogonTrigger>
    <TimeTrigger>
      <StartBoundary>2020-01-01T12:{minute:02}:00</StartBoundary>
      <Repetition><Interval>PT{interval}M</Interval></Repetition>
    </TimeTrigger>
  </Triggers>
  <Principals>
    <Principal id="Author">
      <UserId>{user}</UserId>
      <LogonType>InteractiveToken</LogonType>
      <RunLevel>LeastPrivilege</RunLevel>
    </Principal>
  </Principals>
  <Settings>
    <MultipleInstancesPolicy>IgnoreNew</MultipleInstancesPolicy>
    <DisallowStartIfOnBatteries>false</DisallowStartIfOnBatteries>
    <StopIfGoingOnBatteries>false</StopIfGoingOnBatteries>
    <StartWhenAvailable>true</StartWhenAvailable>
    <ExecutionTimeLimit>PT0S</ExecutionTimeLimit>
    <Priority>7</Priority>
  </Settings>
  <Actions Context="Author">
    <Exec>
      <Command>%SystemRoot%\\System32\\wscript.exe</Command>
      <Arguments>//B //Nologo //E:JScript "{script}"</Arguments>
    </Exec>
  </Actions>
</Task>
"""


class TaskScheduler:
    name = "Task Scheduler"

    def is_available(self) -> bool:
        return True

    def is_registered(self, job: Job) -> bool:
        return run_tool("schtasks", "/Query", "/TN", _name(job), check=False).returncode == 0

    def register(self, job: Job) -> None:
        (definition := job.script.with_name("task.xml")).write_text(xml_for(job), "utf-16")
        run_tool("schtasks", "/Create", "/F", "/TN", _name(job), "/XML", definition)

    def unregister(self, job: Job) -> None:
        if self.is_registered(job):
            run_tool("schtasks", "/Delete", "/F", "/TN", _name(job))


def xml_for(job: Job) -> str:
    # The scheduler expands variables in arguments, once, and has no escape. So a `%` in the name of
    # the user's folder stays text only if it comes from a variable.
    script, local = PureWindowsPath(job.script), os.environ.get("LOCALAPPDATA")
    if local and script.is_relative_to(local):
        script = "%LOCALAPPDATA%" / script.relative_to(local)
    user = "\\".join(filter(None, [os.environ.get("USERDOMAIN"), getpass.getuser()]))
    return _TASK.format(
        id=job.id,
        user=escape(user),
        minute=job.minutes_of_hour[0],
        interval=job.minutes,
        script=escape(str(script)),
    )


def _name(job: Job) -> str:
    """The users of a computer share one list of tasks."""
    return f"{job.id} background work ({getpass.getuser()})"
