"""The one exception that bad input raises."""


class InputError(Exception):
    """The user's files or options are wrong. The message names the place and the remedy."""
