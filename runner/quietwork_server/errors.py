"""Errors that only a served runner raises."""

from quietwork import QuietworkError


class Refused(QuietworkError):
    """The caller's token does not allow this. It becomes PERMISSION_DENIED."""
