"""The one exception that means "the user can mend this"."""


class InputError(ValueError):
    """A mistake in a flag, file or parameter. The message names the cause and the mend."""


class Unavailable(InputError):
    """What the user named cannot be had now, such as a busy port. Another try may well succeed."""
