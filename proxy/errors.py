"""The one exception that reaches a user as a message."""


class UserError(Exception):
    """A fault that the user can mend. The command prints it as one line and exits with 2."""
