"""The entry point of the `forlion` command.

Importing `forlion_jax` takes a second or two, and the libraries that it loads swallow a `KeyboardInterrupt`
or turn it into another error. This module is outside that package, so that Ctrl-C works before then.
"""

import os
import signal


def main() -> int:
    """Run the command, and return its exit status."""
    if signal.getsignal(signal.SIGINT) is not signal.SIG_IGN:  # a shell's background job ignores it
        signal.signal(signal.SIGINT, _leave)
    from forlion_jax.cli.main import main as command

    return command()


def _leave(*_: object) -> None:
    """End the process at once, since nothing has been found or written yet."""
    os.write(2, b"forlion: interrupted.\n")
    os._exit(130)
