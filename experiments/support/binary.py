"""What every absl binary shares: config flags, and errors without tracebacks."""

import logging
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

import jax
from absl import app, flags
from absl.flags import FlagHolder
from jasr.experiments.support.termination import stop_on_sigterm, stop_with_other_hosts, wait_if_stopping
from ml_collections import ConfigDict

from jasr import InputError, get_config, load_plugin
from jasr.files import ALL_CHANNELS, note_inputs, protecting_inputs
from jasr.files.audio.commands import allow_commands
from jasr.files.cache import size_limit
from jasr.files.kernel_cache import keep_compiled_kernels
from jasr.files.reading import CHANNEL_CHOICES, parse_channel
from jasr.process import tune_process
from jasr.runs import override
from jasr.runtime import hosts, log, showing_progress

_OVERRIDE = "--config."
# Other commands' flags, and the fields of `config.data` that take their place in a command with a config.
_FIELDS = {"data": "train", "lexicon": "lexicon", "lm": "lm"}


def optional_path(text: str | None) -> Path | None:
    return Path(text).expanduser() if text else None


def path_of(flag: FlagHolder) -> Path:
    if not flag.value:
        raise InputError(f"--{flag.name} is missing. --help explains it.")
    return Path(flag.value).expanduser()


def refuse_arguments(arguments: Sequence[str]) -> None:
    for argument in arguments:
        if argument.startswith(_OVERRIDE):
            raise InputError(f"{argument} overrides a config, and none is in use. --help lists the flags.")
        raise InputError(f"{argument} is not expected here. Write flags as --name=value; --help lists them.")


def _define_command_flag() -> None:
    flags.DEFINE_bool("run_commands", False, "Run the commands that a corpus gives in place of audio files.")


def _define_plugin_flag() -> None:
    flags.DEFINE_multi_string("plugin", [], "A module or Python file that registers parts. Repeatable.")


def define_model_flag(help_text: str = "A model's folder, or a workdir for its last stage.") -> FlagHolder:
    _define_plugin_flag()
    return flags.DEFINE_string("model", None, help_text)


def define_token_flags(*shared: FlagHolder, needs_model: bool = True) -> Callable[[], dict[str, Any]]:
    """Defines the flags for using CTC scores instead of a model. Of the other flags, only `shared` go with them.

    Returns a function that gives the options of `jasr.CtcRecognizer`, or an empty dict without --tokens.
    """
    tokens = flags.DEFINE_string("tokens", None, "A CTC network's tokens, to use its scores with no --model.")
    options = (
        flags.DEFINE_string("blank", None, "With --tokens: the blank, or its column, if not <pad> or <blk>."),
        flags.DEFINE_string("separator", None, 'With --tokens: the token between words if not |, or "".'),
        flags.DEFINE_float("frame_seconds", None, "With --tokens: the seconds from one row to the next."),
    )

    def ctc_options() -> dict[str, Any]:
        ours = (flag for name in (sys.argv[0], __name__) for flag in flags.FLAGS.get_flags_for_module(name))
        given = {flag.name for flag in ours if flag.present and flag.value != flag.default}
        if not tokens.value:
            if strays := given & {flag.name for flag in options}:
                raise InputError(f"--{min(strays)} describes CTC scores. Give --tokens=FILE, and no --model.")
            if needs_model and "model" not in given:
                raise InputError(
                    "--model is missing. Give a model, or --tokens=FILE for a CTC network's scores."
                )
            return {}
        if "model" in given:
            raise InputError(
                "--model and --tokens do not go together: a model has its own topology. Give one."
            )
        if strays := given - {"encoding", *(flag.name for flag in (tokens, *options, *shared))}:
            raise InputError(f"--{min(strays)} needs a --model, and does not go with --tokens. Leave it out.")
        encoding = flags.FLAGS.encoding
        return {"tokens": path_of(tokens), "encoding": encoding} | {flag.name: flag.value for flag in options}

    return ctc_options


def define_unknown_words_flag(default: str | None, remark: str = "") -> FlagHolder:
    choices, help_text = ("error", "skip", "garbage", "guess"), "What to do with words the lexicon lacks."
    return flags.DEFINE_enum("unknown_words", default, choices, f"{help_text} {remark}".strip())


def define_profile_flag() -> FlagHolder:
    return flags.DEFINE_bool("profile", False, "Save a JAX profiler trace in the workdir's tensorboard/.")


def config_of(name: str, arguments: Sequence[str]) -> ConfigDict:
    """The config of that name, with the `--config.a.b=value` among `arguments` applied."""
    config = get_config(name)
    note_inputs(Path(file).expanduser() for file in (name, name.rpartition(":")[0]) if Path(file).suffix)
    refuse_arguments([argument for argument in arguments if not argument.startswith(_OVERRIDE)])
    for argument in arguments:
        field, equals, text = argument.removeprefix(_OVERRIDE).partition("=")
        override(config, field, text if equals else "true")
    return config


def define_config_flags(help_text: str) -> Callable[[Sequence[str]], ConfigDict]:
    """Defines --config and related flags. Returns a function from the binary's arguments to the config."""
    name = flags.DEFINE_string("config", None, help_text)
    _define_command_flag()
    _define_plugin_flag()

    def config(arguments: Sequence[str]) -> ConfigDict:
        if not name.value:
            raise InputError("--config is missing. --help explains it.")
        return config_of(name.value, arguments)

    return config


def _is_channel(text: str) -> bool:
    try:
        channel = parse_channel(text)
    except ValueError:
        return False
    return isinstance(channel, str) or channel >= ALL_CHANNELS


def define_reading_flags() -> Callable[[], dict[str, Any]]:
    """Defines the flags for reading the user's files. Returns a function that gives `jasr.read_corpus` its options."""
    encoding = flags.DEFINE_string("encoding", "", "The encoding of text that is not UTF-8, such as cp1252.")
    help_text = "The audio's channel: 0 is the left, -1 averages all, and `each` makes each one a speaker."
    channel = flags.DEFINE_string("channel", str(ALL_CHANNELS), help_text)
    flags.register_validator(channel, _is_channel, f"give a value {CHANNEL_CHOICES}")
    _define_command_flag()
    return lambda: {"encoding": encoding.value, "channel": parse_channel(channel.value)}


def define_host_flags() -> Callable[[], None]:
    """Defines the flags for several hosts. Returns a function that joins the hosts, to call before any other work."""
    distributed = flags.DEFINE_bool("distributed", False, "Join the other hosts of a Slurm, MPI or TPU job.")
    coordinator = flags.DEFINE_string("coordinator", None, "The first host's HOST:PORT, to join by hand.")
    count = flags.DEFINE_integer("hosts", None, "With --coordinator: the number of hosts.", lower_bound=1)
    index = flags.DEFINE_integer("host", None, "With --coordinator: this one's index, from 0.", lower_bound=0)

    def join() -> None:
        if distributed.value or any(flag.value is not None for flag in (coordinator, count, index)):
            hosts.join(coordinator.value, count.value, index.value)
            stop_with_other_hosts()
        if not hosts.is_first():
            log.setLevel(logging.ERROR)

    return join


def _parse_flags(argv: list[str]) -> list[str]:
    """Parses the flags. `--config.` overrides are not absl flags, so they pass through as arguments."""
    if {"-h", "--help"} & set(argv):
        helps = (flags.FLAGS.module_help(name).strip().partition("\n")[2] for name in (sys.argv[0], __name__))
        print(sys.modules["__main__"].__doc__, *filter(None, helps), sep="\n")
        sys.exit(0)
    try:
        rest = flags.FLAGS([argument for argument in argv if not argument.startswith(_OVERRIDE)])
    except flags.Error as error:
        problem = str(error).rstrip(".").replace(" ?", "?")
        if "config" in flags.FLAGS and (field := _FIELDS.get(getattr(error, "flagname", ""))):
            problem = f"{problem.partition('. Did you mean')[0]}. Give it as --config.data.{field}"
        _fail(f"{problem}{'' if problem.endswith('?') else '.'} --help lists the flags.", 2)
    return rest + [argument for argument in argv if argument.startswith(_OVERRIDE)]


def _fail(message: str, status: int = 1) -> NoReturn:
    wait_if_stopping()
    print(f"error: {message}", file=sys.stderr)
    if jax.distributed.is_initialized():
        # A clean exit would wait for the other hosts, which may be waiting for this one.
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)


def run(main: Callable[[list[str]], None]) -> None:
    """Calls `main` with the arguments that are not flags."""

    def guarded(argv: list[str]) -> None:
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")
        log.propagate = False
        for library in ("jax", "matplotlib"):
            logging.getLogger(library).setLevel(logging.WARNING)
        tune_process()
        stop_on_sigterm()
        keep_compiled_kernels()
        try:
            size_limit()
            if getattr(flags.FLAGS, "run_commands", False):
                allow_commands()
            with showing_progress(), protecting_inputs():
                for plugin in getattr(flags.FLAGS, "plugin", ()):
                    load_plugin(plugin)
                    note_inputs([Path(plugin).expanduser()])
                main(argv[1:])
            wait_if_stopping()
            sys.stdout.flush()
        except InputError as error:
            _fail(str(error))
        except hosts.HostLost:
            _fail("another host has failed; its log says why. Finished stages are kept, and a rerun resumes.")
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except OSError as error:
            _fail(f"{error}. Check the path, its permissions and the free space.")
        except MemoryError:
            _fail("out of memory. Cut long recordings into segments, or use a smaller vocabulary.")
        except KeyboardInterrupt:
            _fail("interrupted. Finished stages are kept, and the same command resumes.", 130)

    app.run(guarded, flags_parser=_parse_flags)
