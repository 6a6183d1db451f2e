"""Commands that corpora give in place of audio files. None runs unless the user has allowed it."""

import functools
import subprocess

from jasr.errors import InputError

REFUSAL = (
    "gives a command, which jasr runs only when asked. If you trust it, add --run_commands. "
    "Or give the audio file's path: WAV, FLAC, Ogg, Opus, MP3, M4A, WebM, videos and SPHERE "
    "are among those read, at any rate."
)

# This permission belongs to the process and is not a config setting, so that no file can grant it.
_allowed = False


def allow_commands() -> None:
    global _allowed
    _allowed = True


def commands_allowed() -> bool:
    return _allowed


# Cached, because a recording's segments are read one after another and share its command.
@functools.lru_cache(maxsize=4)
def output_of(command: str) -> bytes:
    if not _allowed:
        raise InputError(f"`{command}` {REFUSAL}")
    done = subprocess.run(command, shell=True, stdin=subprocess.DEVNULL, capture_output=True)
    if done.returncode:
        last_words = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(
            f"`{command}` failed with status {done.returncode} ({last_words}). Make it work from the current directory."
        )
    return done.stdout
