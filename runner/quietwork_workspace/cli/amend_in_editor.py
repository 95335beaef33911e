"""Implements `candidates accept --edit` and `--leave-out`."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path, PurePosixPath

import click

from quietwork import InvalidInput
from quietwork_proto.v1 import control_pb2 as pb
from quietwork_server.cli.client import connect
from quietwork_server.cli.options import escape_controls
from quietwork_server.decoding import NotText, decode


def accept_amended(number: int, leave_out: Sequence[str], *, edit: bool) -> pb.Candidate:
    request = pb.AcceptAmendedRequest(id=number, leave_out=leave_out)
    if not edit:
        return _send(request)
    with connect() as control:
        paths = control.GetCandidate(pb.CandidateRequest(id=number)).pages
        for path in set(leave_out) - set(paths):
            raise InvalidInput(f'candidate {number} has no page "{path}".')
        pages = [
            control.ReadCandidatePage(pb.ReadCandidatePageRequest(id=number, page=path))
            for path in paths
            if path not in leave_out
        ]
    # Stay disconnected while the editor is open, so that the workspace is not kept locked.
    folder = Path(tempfile.mkdtemp(prefix="quietwork-"))
    try:
        for place, page in enumerate(pages, 1):
            if (text := _edited(page, folder, place)) != page.text:
                request.edited.add(page=page.page, text=text, version=page.version)
        accepted = _send(request)
    except BaseException:
        click.echo(f"Your text is kept in {escape_controls(str(folder))}", err=True)
        raise
    shutil.rmtree(folder, ignore_errors=True)
    return accepted


def _edited(page: pb.CandidatePage, folder: Path, place: int) -> str:
    # Sanitise the file name: it may be passed to a shell, and a feed may have chosen it.
    stem = "".join(c if c.isalnum() else "-" for c in PurePosixPath(page.page).stem[:50])
    (file := folder / f"{place}-{stem}.md").write_bytes(page.text.encode())
    click.edit(filename=str(file))
    try:
        return decode(file.read_bytes()).text
    except (NotText, OSError) as error:
        raise InvalidInput(f"{page.page}: what the editor left cannot be read: {error}") from None


def _send(request: pb.AcceptAmendedRequest) -> pb.Candidate:
    with connect() as control:
        accepted: pb.Candidate = control.AcceptAmended(request)
    return accepted
