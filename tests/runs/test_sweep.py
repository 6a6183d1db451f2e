import json

import numpy as np
import pytest

import jasr
from jasr.decoding.segments import decoder_for
from jasr.models.model import Weights
from jasr.models.storage import load_model
from jasr.runs import sweep
from jasr.runs.config import flatten, override
from jasr.runs.reading import read_training_data
from tests.tones import tones_config


@pytest.mark.slow
def test_a_sweep_shares_stages_survives_a_failure_resumes_and_ranks(
    small_config, tmp_path, monkeypatch, capsys
):
    config = small_config()
    for field, text in {"tri.iterations": "1,0,3", "tuning.penalty": "2,500"}.items():
        override(config, f"sweep.{field}", text)
    jasr.sweep(config, tmp_path, index=2)
    assert [row["trial"] for row in json.loads((tmp_path / "results.json").read_text())["results"]] == [2, 2]
    with pytest.raises(jasr.InputError, match="trial 1 failed"):
        jasr.sweep(config, tmp_path, index=1)
    jasr.sweep(config, tmp_path)
    results = json.loads((tmp_path / "results.json").read_text())
    rows = results["results"]
    assert [row["fields"]["tuning.penalty"] for row in rows] == [2, 2, 500, 500] and rows[-1][
        "rate"
    ] > 50 > rows[0]["rate"]
    assert (
        "config.tri.iterations cannot be 0" in results["failures"]["1"]
        and rows[-1]["versus"]["interval"][0] > 0
    )
    assert sorted(folder.name.split("-")[0] for folder in (tmp_path / "stages").iterdir()) == [
        "mono",
        "tri",
        "tri",
    ]
    assert (
        load_model(tmp_path / "best").word_weights == (12, 2)
        and (tmp_path / "sweep.png").stat().st_size > 5000
    )
    assert rows[0]["tokens"] == sum(
        len(said.words) for said in read_training_data(config).held_out.utterances
    )
    monkeypatch.setattr(sweep, "train_stages", None)
    assert len(jasr.sweep(config, tmp_path, verbose=True)) == len(rows)
    assert (
        json.loads((tmp_path / "results.json").read_text()) == results
        and "best first" in capsys.readouterr().out
    )


def test_weights_under_one_vmap_equal_each_alone(trained, small_config):
    model = load_model(trained / "tri")
    decode = decoder_for(model, model.front_end.features(read_training_data(small_config()).held_out), "word")
    settings = [Weights(12, 0), Weights(12, -40), Weights(30, 9)]
    together = [[(path.words, round(path.score)) for path in paths] for paths in decode(settings)]
    assert together == [
        [(path.words, round(path.score)) for path in decode([weights])[0]] for weights in settings
    ]
    assert [words for words, _ in together[0]] != [words for words, _ in together[1]]


def test_axes_take_their_fields_types_and_come_back_from_json(tmp_path):
    config = jasr.get_config("custom")
    for field, text in {"tri.realign": "(1,2),(3)", "hmm.cross_word": "true,false", "seed": "1,2"}.items():
        override(config, f"sweep.{field}", text)
    override(config, "sweep.seed", "")
    (tmp_path / "config.json").write_text(json.dumps(config.to_dict()))
    expected = {"tri.realign": ((1, 2), (3,)), "hmm.cross_word": (True, False)}
    assert flatten(config.sweep) == flatten(jasr.get_config(str(tmp_path / "config.json")).sweep) == expected


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ("tri.gausians", "Did you mean tri.gaussians"),
        ("data.most_speakers", "cannot vary"),
        ("tuning.lm_weight", "cannot be 0"),
    ],
)
def test_a_senseless_sweep_is_refused(field, message, tmp_path):
    config = jasr.get_config("demo")
    with pytest.raises(jasr.InputError, match=message):
        override(config, f"sweep.{field}", "0,1")
        jasr.sweep(config, tmp_path)
    assert not list(tmp_path.iterdir())


def test_trials_may_be_listed_or_drawn_and_each_gets_every_seed(tones):
    config = tones_config(tones)
    for field, text in {
        "tri.gaussians": "10,20,30",
        "tri.components": "1,2,3",
        "seed": "0,1",
        "tuning.penalty": "0,9",
    }.items():
        override(config, f"sweep.{field}", text)

    def trials(**settings):
        config.trials.update(settings)
        return [
            (each["tri.gaussians"], each["tri.components"], each["seed"])
            for each in jasr.runs.sweep_trials(config)
        ]

    grid = trials()
    assert len(grid) == 18 and trials(choose="list") == [
        (10 * n, n, seed) for n in (1, 2, 3) for seed in (0, 1)
    ]
    few, more = trials(choose="random", count=2), trials(count=5)
    assert (
        few == more[:4] != trials(seed=3)[:4]
        and len(set(more)) == 10
        and sorted(trials(count=99)) == sorted(grid)
    )
    override(config, "sweep.tri.components", "1,2")
    with pytest.raises(jasr.InputError, match="one value for each trial"):
        trials(choose="list")


@pytest.mark.slow
def test_seeds_are_averaged_on_a_development_set(tones, tmp_path):
    config = tones_config(
        tones, stages=("mono",), **{"trials.dev": str(tones / "test"), "mono.tuning_frames": 0}
    )
    for field, text in {"mono.iterations": "1,5", "seed": "0,1"}.items():
        override(config, f"sweep.{field}", text)
    for index in range(3):
        partial = jasr.sweep(config, tmp_path, index)
    rows, words = (
        jasr.sweep(config, tmp_path),
        sum(len(said.words) for said in jasr.read_corpus(tones / "test")),
    )
    assert len(partial) == len(rows) == 2 and all("versus" in each[1] for each in (partial, rows))
    for row in rows:
        rates = list(row["seeds"].values())
        assert (row["set"], row["tokens"], [*row["fields"]]) == ("dev", 2 * words, ["mono.iterations"])
        assert [row["rate"], row["spread"]] == pytest.approx(
            [np.mean(rates), np.std(rates, ddof=1)], abs=2e-3
        )
        assert row["training_seconds"] > 0
