import json

import numpy as np
import pytest
from jasr.experiments.support.binary import config_of

import jasr
from jasr.data.catalog import locate
from jasr.language.lexicon import read_lexicon
from jasr.methods.bpc import PredictiveScorer, PredictiveSearch
from jasr.methods.fmllr import CorpusFmllr, SpeakerFmllr
from jasr.methods.splice.bank import Bank
from jasr.models.storage import load_model
from jasr.runs.config_checks import check_config


@pytest.mark.slow
@pytest.mark.long
def test_one_model_holds_every_method(run_jasr, tmp_path):
    run_jasr("train", "--config=combined:demo", f"--workdir={tmp_path}")
    model, before = load_model(tmp_path / "mpe"), load_model(tmp_path / "bpc")
    given = read_lexicon(locate("synthetic") / "lexicon.txt")
    assert any(model.lexicon[word][0].phones != entries[0].phones for word, entries in given.items())
    assert (
        len(model.front_end.find(Bank).names) == 5 and len(model.front_end.find(CorpusFmllr).transforms) == 1
    )
    assert model.front_end.find(SpeakerFmllr) and isinstance(model.scorer, PredictiveScorer)
    assert isinstance(model.search, PredictiveSearch) and not np.array_equal(
        model.gmm.means, before.gmm.means
    )
    rates = {
        (row["system"], row["set"]): row["rate"]
        for row in json.loads((tmp_path / "results.json").read_text())["results"]
    }
    assert (
        rates["splice", "noisy"] < 0.7 * rates["tri", "noisy"]
        and rates["mpe", "noisy"] < 0.4 * rates["tri", "noisy"]
    )
    assert rates["mpe", "test"] < 3
    assert jasr.load(tmp_path).transcribe(locate("synthetic") / "test/wav/gene-00.wav").split() == next(
        line.split()[1:]
        for line in (locate("synthetic") / "test/text").read_text().splitlines()
        if "gene-00" in line
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("stages=mono,sat,tri", "keep to the order"),
        ("stages=mono,lexicon,subwords", "learns its own units"),
        ("stages=mono,subwords units=phone", "learns its own units"),
        ("stages=mono,splice", "needs noises"),
        ("splice.noises=noise", "is for the stage splice"),
        ("stages=mono,normalized", "out-of-domain corpora, and there is none"),
        ("stages=mono,normalized data.others.b.train=x data.others.b.in_domain=true", "there is none"),
        ("stages=mono,bpc bpc.conditions=corpus", "needs several corpora"),
        ("bpc.factors=2", "last a whole utterance"),
        ("data.lm=x data.grammar=word_pair", "Keep one"),
        ("mpe.boost=0.1", "is for MMI"),
        ("tri.corpora=other", "names other"),
        ("data.encoding=klingon", "--config.data.encoding cannot be"),
    ],
)
def test_a_senseless_combination_is_refused_with_the_config(overrides, message):
    with pytest.raises(jasr.InputError, match=message):
        check_config(config_of("demo", [f"--config.{field}" for field in overrides.split()]))
