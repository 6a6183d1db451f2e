import os
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import jasr
from jasr.data.array_store import Slot
from jasr.files import cache, write_text
from jasr.files.cache import cache_directory
from jasr.frontend import analysis_for
from jasr.frontend.cache import cached_cepstra

ARRAYS = {"a": np.arange(100_000, dtype=np.float32).reshape(2, -1), "none": np.zeros((0, 3), bool)}
SIZE = ARRAYS["a"].nbytes


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("JASR_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def is_made(key):
    make = mock.Mock(return_value=ARRAYS)
    np.testing.assert_equal(cache.cached_arrays("graphs", key, make), ARRAYS)
    return make.called


def zero_the_middle(path):
    content = path.read_bytes()
    path.write_bytes(content[: len(content) // 2] + bytes(8) + content[len(content) // 2 + 8 :])


def age(root):
    """Makes every entry older than any that is used next, however coarse the clock."""
    for path in root.glob("*/*"):
        os.utime(path, (0, path.stat().st_mtime - 10))


def test_order_of_settings(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("JASR_CACHE", "")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    assert cache_directory() == tmp_path / ".cache" / "jasr"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    assert cache_directory() == tmp_path / "xdg" / "jasr"
    monkeypatch.setenv("JASR_CACHE", "~/own")
    assert cache_directory() == tmp_path / "own"


@pytest.mark.parametrize("damage", ["zeros", "empty", "cut", "swapped"])
def test_a_damaged_entry_is_made_again_once(root, damage):
    assert is_made(b"a") and is_made(b"b") and not is_made(b"a")
    path, other = (cache.entry_path("graphs", key) for key in (b"a", b"b"))
    if damage == "zeros":
        zero_the_middle(path)
    else:
        path.write_bytes({"empty": b"", "cut": path.read_bytes()[:-1], "swapped": other.read_bytes()}[damage])
    assert is_made(b"a") and not is_made(b"a")


def test_any_source_file_and_any_library_is_part_of_the_key(root, tmp_path, monkeypatch):
    package = shutil.copytree(Path(jasr.__file__).parent, tmp_path / "jasr")
    assert cache._code_digest(package) == cache.CODE
    with mock.patch("importlib.metadata.version", return_value="0"):
        assert cache._code_digest(package) != cache.CODE
    assert is_made(b"a")
    with (package / "decoding/decoding_graph.py").open("a") as file:
        file.write("\n")
    monkeypatch.setattr(cache, "CODE", cache._code_digest(package))
    assert is_made(b"a")


def test_the_least_recently_used_go_first_and_no_other_file_ever(root, monkeypatch):
    monkeypatch.setenv("JASR_CACHE_GB", str(3.5 * SIZE / 1e9))
    theirs = [root / name for name in ("notes", "graphs/notes", f"graphs/{'a' * 64}.safetensors")]
    for path in theirs:
        write_text(path, "mine" * SIZE)
    for key in (b"a", b"b", b"c", b"a", b"d"):
        age(root)
        is_made(key)
    assert [is_made(key) for key in (b"a", b"c", b"d", b"b")] == [False, False, False, True]
    assert all(path.read_text() == "mine" * SIZE for path in theirs)


def test_a_bad_limit_is_named(root, monkeypatch):
    monkeypatch.setenv("JASR_CACHE_GB", "lots")
    with pytest.raises(jasr.InputError, match="JASR_CACHE_GB cannot be 'lots'"):
        is_made(b"a")


def test_cepstra_are_checked_stay_on_disk_and_outlive_eviction(root, tones):
    corpus = [*jasr.read_corpus(tones / "test"), jasr.Utterance("lost", root / "lost.wav")]
    analysis = analysis_for(jasr.get_config("custom").features, corpus[:1])
    expected = list(cached_cepstra(corpus, analysis, {}).frames)
    [entry] = (root / "features").iterdir()
    zero_the_middle(entry)
    np.testing.assert_equal(list(cached_cepstra(corpus, analysis, {}).frames), expected)
    with mock.patch("jasr.frontend.cache.compute_cepstra", side_effect=AssertionError):
        speech = cached_cepstra(corpus, analysis, skipped := {})
    assert list(skipped) == ["lost"] and all(isinstance(item, Slot) for item in speech.frames.items)
    cache.trim(root, 0)
    assert entry.exists()
    np.testing.assert_equal(list(speech.frames), expected)
    del speech
    assert cache.trim(root, 0) == 0 and not entry.exists()


def test_a_small_value_is_cached_and_checked(root):
    make = mock.Mock(return_value={"a": [(0, 12345678901234567890)]})
    values = [cache.cached_json("cuts", b"", make) for _ in range(2)]
    (path := cache.entry_path("cuts", b"")).write_bytes(path.read_bytes().replace(b"45", b"54"))
    values.append(cache.cached_json("cuts", b"", make))
    assert values == [{"a": [[0, 12345678901234567890]]}] * 3 and make.call_count == 2


def test_a_folder_is_mended_and_evicted_without_the_users_files(root):
    def write(folder):
        for name in ("wav/a", "b", "c"):
            write_text(folder / name, name * 1000)

    folder = cache.cached_folder("demo", write)
    (folder / "mine").write_text("mine")
    zero_the_middle(folder / "wav/a")
    assert cache.cached_folder("demo", write) == cache.cached_folder("demo", None) == folder
    assert cache.trim(root, 0) > 7000 and (folder / "wav/a").read_text() == "wav/a" * 1000
    cache._folders_in_use.pop(folder).close()  # As when the process ends.
    (folder / "c").write_text("edited")
    assert cache.trim(root, 0) == 0 and sorted(os.listdir(folder)) == ["c", "mine"]


def test_compiled_kernels_are_reused_mended_and_limited(root, tmp_path):
    program = """
import jax
from jasr.files.kernel_cache import keep_compiled_kernels
from jasr.runtime import kernel
keep_compiled_kernels()
def compile(lowered, compile=jax.stages.Lowered.compile):
    print("compiled" * ("multiply" in lowered.as_text()))
    return compile(lowered)
jax.stages.Lowered.compile = compile
print(kernel(lambda x: 2 * x)(3.0))
"""

    def run(**environment):
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": ""} | environment
        return subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).split()

    assert run() == ["compiled", "6.0"]
    [entry] = (root / "kernels").iterdir()
    zero_the_middle(entry)
    assert run() == ["compiled", "6.0"] and run() == ["6.0"]
    zero_the_middle(entry)
    assert run(JASR_CACHE_GB="0") == ["compiled", "6.0"] and not entry.exists()
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert run(**theirs)[-1] == "6.0" and any((tmp_path / "jax").iterdir()) and not entry.exists()


def test_a_program_keeps_compiled_code_if_it_asks_even_after_jax_has_compiled(root, tones_workdir):
    program = f"""
import sys, jasr.runtime, jax
double = jasr.runtime.kernel(lambda x: 2 * x)
double(1.0)
jasr.load({str(tones_workdir)!r}, keep_compiled=bool(sys.argv[1:]))
double(1.0)
assert not jax.config.jax_compilation_cache_dir
"""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}
    for flags in ([], ["keep"]):
        before = {*root.glob("kernels/*")}
        subprocess.run([sys.executable, "-c", program, *flags], env=environment, check=True)
        assert ({*root.glob("kernels/*")} > before) == bool(flags)
