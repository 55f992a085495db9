"""The one exception that means "the user can mend this"."""


class InputError(ValueError):
    """A mistake in a flag, file or parameter. The message names the cause and the mend."""
