import json
import re
from pathlib import Path

import pytest

import jasr
from jasr.files import write_manifest
from jasr.papers import run_reproduction
from jasr.runs.config import flatten, override
from jasr.runs.config_checks import check_config
from jasr.runs.workdir import Workdir

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    "name",
    [
        "demo",
        "an4",
        "speechocean762",
        "fsdd",
        "an4:best",
        "cross_corpus",
        "mpe_adaptation",
        "splice",
        "bpc",
        "subwords",
        "combined",
        "combined:demo",
    ],
)
def test_bundled_configs_are_sound_and_come_back_from_json(name, tmp_path):
    config = jasr.get_config(name)
    check_config(config)
    (tmp_path / "config.json").write_text(json.dumps(config.to_dict()))
    assert flatten(jasr.get_config(str(tmp_path / "config.json"))) == flatten(config)


def test_a_config_file_may_have_variants(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text(
        "import jasr\ndef get_config(seed='1'):\n c = jasr.get_config('demo'); c.seed = int(seed); return c"
    )
    assert (jasr.get_config(str(path)).seed, jasr.get_config(f"{path}:7").seed) == (1, 7)
    with pytest.raises(jasr.InputError, match="mine.py failed"):
        jasr.get_config(f"{path}:seven")


@pytest.mark.parametrize(
    ("field", "text", "value"),
    [
        ("stages", "mono,tri", ("mono", "tri")),
        ("tri.realign", "(1, 2)", (1, 2)),
        ("hmm.cross_word", "False", False),
    ],
)
def test_overrides_take_the_type_of_their_field(field, text, value):
    config = jasr.get_config("demo")
    override(config, field, text)
    assert flatten(config)[field] == value


@pytest.mark.parametrize(
    ("field", "text"),
    [
        ("seed", "x"),
        ("seed", "-1"),
        ("tri.method", "guess"),
        ("stages", "tri"),
        ("tuning.held_out", "1"),
        ("units", ""),
    ],
)
def test_a_senseless_value_is_refused_by_name(field, text):
    config = jasr.get_config("demo")
    with pytest.raises(jasr.InputError, match=f"config.{field}"):
        override(config, field, text)
        check_config(config)


def test_no_two_fields_are_one():
    before = flatten(jasr.get_config("custom"))
    for field in (name for name, value in before.items() if type(value) is int):
        override(config := jasr.get_config("custom"), field, "77")
        assert flatten(config) == before | {field: 77}


def test_every_field_is_documented():
    documented = set(
        re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", (ROOT / "docs/configs.md").read_text())))
    )
    assert (
        not {part for field in flatten(jasr.get_config("custom")) for part in field.split(".")} - documented
    )


@pytest.mark.parametrize(
    ("paper", "field", "text"),
    [
        ("bpc", "joint.nbest", "0"),
        ("cross_corpus", "speaker_clusters", "17"),
        ("mpe_adaptation", "mpe.criterion", "guess"),
        ("splice", "joint.iterations", "0"),
        ("subwords", "components", "0"),
    ],
)
def test_a_papers_own_fields_are_checked_before_any_work(paper, field, text, tmp_path):
    override(config := jasr.get_config(f"{paper}:demo"), f"paper.{field}", text)
    with pytest.raises(jasr.InputError, match=f"config.paper.{field} cannot be"):
        run_reproduction(config, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_released_workdir_keeps_the_former_values_of_a_bundled_config(tmp_path):
    def continued(config, **manifest):
        made = {
            "sat": {
                "config.sat.variance_floor": 0.3,
                "config.tuning.lm_weight": 13.0,
                "config.tuning.penalty": 1.0,
            }
        }
        write_manifest(
            tmp_path / "workdir.json",
            "workdir",
            1,
            dict(models=[], checksums={}, made=made, cuts_quiet=True, **manifest),
        )
        config = Workdir(tmp_path).continuing(config)
        return config.sat.variance_floor, config.tuning.lm_weight, config.tuning.penalty

    config = jasr.get_config("librispeech")
    assert continued(config) == (0.3, 13, 1) and continued(config, inherited=None) == (0.05, 13, 0.5)
    config.sat.variance_floor = 0.1
    assert continued(config) == (0.1, 13, 1)
