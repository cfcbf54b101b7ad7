"""A reason not to start that may go away by itself."""

import errno

from connectors.errors import InputError

_PASSING = (errno.EADDRINUSE, errno.EADDRNOTAVAIL, errno.ENOSPC, errno.EDQUOT, errno.EIO)


class PassingFault(InputError):
    """Nobody need edit a setting, so a supervisor should start the daemon again."""


def error_for(cause: OSError) -> type[InputError]:
    """A negative number is the resolver's, which fails while the network is coming up."""
    return PassingFault if cause.errno in _PASSING or (cause.errno or 0) < 0 else InputError
