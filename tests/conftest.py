import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from jax._src import compiler
from jax.experimental.compilation_cache import compilation_cache

import jasr
from jasr.data.synthetic.corpus import TEST_VOICES, TRAIN_VOICES, write_synthetic_corpus
from jasr.process import tune_process
from jasr.runtime.kernels import _is_known
from tests.tones import tones_config, write_corpus

# As the binaries run, which saves much of the time that goes to compiling and to page faults.
tune_process()


def pytest_addoption(parser):
    parser.addoption("--optimize", action="store_true", help="compile the quick tests as JAX does by default")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # The quick tests train only on tones, since a model of synthetic speech takes too long.
    for item in items:
        if {"trained", "trained_sat"} & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)
    # These files take longest, and would leave a core idle if they came last.
    longest = ("test_real_speech.py", "test_controls.py", "test_release.py", "test_docs.py", "test_neural.py")
    items.sort(key=lambda item: item.path.name not in longest)


@pytest.fixture(scope="session")
def real_data():
    root = os.environ.get("JASR_DATA")
    if not root or not (Path(root) / "an4").is_dir():
        pytest.skip("needs the real corpora: set JASR_DATA to the folder that holds an4 and the others")
    return Path(root)


@pytest.fixture(scope="session", autouse=True)
def cache(tmp_path_factory):
    """Keeps the tests out of the user's cache, and keeps their compiled programs and those of the binaries.

    Runs that name one folder in JASR_TEST_CACHE share their kernels too.
    """
    folder = tmp_path_factory.getbasetemp()
    folder = (folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "cache"
    folder = Path(os.environ.get("JASR_TEST_CACHE") or folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JASR_CACHE", str(folder))
        # JAX's cache also serves the tests' own programs, and sees the constants that they patch.
        jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache.reset_cache()
        yield folder


@pytest.fixture(autouse=True)
def quick_compiling(request, monkeypatch):
    """The quick tests run thousands of tiny programs once each, so optimising their machine code is wasted time.

    jasr's kernels bring their own options, and keep them. JAX has no public way to set options for the rest alone.
    """
    original = getattr(compiler, "get_compile_options", None)
    is_quick = not any(map(request.node.get_closest_marker, ("slow", "real_data")))
    if request.config.getoption("optimize") or not is_quick or not original:
        return
    wanted = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0}
    options = {name: value for name, value in wanted.items() if _is_known(name, value)}

    def get_compile_options(*arguments, **keywords):
        if keywords.get("env_options_overrides") == {}:
            keywords["env_options_overrides"] = dict(options)
        return original(*arguments, **keywords)

    monkeypatch.setattr(compiler, "get_compile_options", get_compile_options)


@pytest.fixture(scope="module", autouse=True)
def room_for_kernels():
    """Each compiled kernel keeps several memory maps, and Linux allows a process 65,530 by default."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def small_corpus(tmp_path_factory):
    """Five minutes of synthetic speech."""
    folder = tmp_path_factory.mktemp("corpus")
    write_synthetic_corpus(
        folder, train_voices=TRAIN_VOICES[::3], test_voices=TEST_VOICES[2:4], utterances_per_voice=12
    )
    return folder


@pytest.fixture(scope="session")
def small_config(small_corpus):
    """Makes a quick config for the small corpus, with dotted fields overridden."""

    def make(**fields):
        config = jasr.get_config("custom")
        config.data.update(
            train=str(small_corpus / "train"),
            test=str(small_corpus / "test"),
            lexicon=str(small_corpus / "lexicon.txt"),
        )
        config.stages = ("mono", "tri")
        config.mono.update(iterations=8, realign=(1, 2, 3, 5, 7), growth_iterations=4, components=4)
        for stage in ("tri", "lda_mllt", "normalized", "sat"):
            config[stage].update(iterations=5, realign=(3,), growth_iterations=3, components=4)
        config.tuning.rounds = 1
        config.update_from_flattened_dict(fields)
        return config

    return make


@pytest.fixture(scope="session")
def trained(small_config, tmp_path_factory):
    """A finished workdir. Copy it before changing it."""
    workdir = tmp_path_factory.mktemp("workdir")
    jasr.train(small_config(units=("word", "char", "phone")), workdir=workdir)
    return workdir


@pytest.fixture(scope="session")
def run_jasr():
    def run(*arguments, status=0, **environment):
        command = [sys.executable, "-m", "jasr", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", env=os.environ | environment)
        assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def trained_sat(small_config, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("sat")
    jasr.train(small_config(stages=("mono", "lda_mllt", "sat"), test_mllr=True), workdir=workdir)
    return workdir


@pytest.fixture(scope="session")
def tones(tmp_path_factory):
    return write_corpus(tmp_path_factory.mktemp("tones"))


@pytest.fixture(scope="session")
def tones_workdir(tones, tmp_path_factory):
    """Copy it before changing it."""
    workdir = tmp_path_factory.mktemp("tones_workdir")
    jasr.train(tones_config(tones), workdir=workdir)
    return workdir
