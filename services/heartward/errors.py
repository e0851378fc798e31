"""The one kind of failure that a user is expected to read."""


class UserError(Exception):
    """A problem that the user can mend. Its text is one line that names the cause, and what to do if that helps."""
