import inspect

import pytest
import torch

from examples import (
    encoder,
    encoder_through_fit,
    golub_pyro_posterior,
    learn_strengths,
    new_model,
    new_penalty,
    pyro_batch_effect,
    training_loop,
)
from tests.helpers import same


def test_the_new_penalty_is_short_and_works_everywhere():
    assert len(inspect.getsourcelines(new_penalty.LogSum)[0]) <= 12
    for name, fit in new_penalty.main().items():
        assert fit.support_[:21].sum() >= 19, name
        assert fit.support_[21:].sum() <= 15, name


def test_the_new_model_is_short_and_works_everywhere():
    assert len(inspect.getsourcelines(new_model.PoissonMixture)[0]) <= 12
    found, (counts, labels) = new_model.main(), new_model.make_counts()
    assert found["em"].objective_ == pytest.approx(found["proximal"].objective_, abs=1e-3)
    assert found["em"].support_.nonzero()[0].tolist() == [0, 1, 2, 3, 4, 5]
    assert same(found["loaded"].predict(counts), labels)
    assert same(found["posterior"].membership.argmax(1), labels)


def test_the_training_loop_selects_the_real_features_and_resumes_to_the_same_model(tmp_path):
    whole = training_loop.main(tmp_path / "whole.pt")
    assert whole.support().nonzero().flatten().tolist() == [0, 1, 2, 3, 4]
    assert not torch.equal(training_loop.main(tmp_path / "cut.pt", stop_after=3).means, whole.means)
    torch.testing.assert_close(training_loop.main(tmp_path / "cut.pt").current(), whole.current(), rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore")  # Lightning advises on workers and loggers.
def test_lightning_selects_the_real_features_and_resumes_to_the_same_model(tmp_path):
    pytest.importorskip("lightning")
    from examples import lightning_module

    whole = lightning_module.main(tmp_path / "whole")
    assert whole.support().nonzero().flatten().tolist() == [0, 1, 2, 3, 4]
    assert not torch.equal(lightning_module.main(tmp_path / "cut", stop_after=3).means, whole.means)
    torch.testing.assert_close(lightning_module.main(tmp_path / "cut").current(), whole.current(), rtol=0, atol=0)


def test_the_encoder_finds_the_clusters():
    assert encoder.main() > 0.95


def test_learnt_strengths_spare_the_group_that_holds_the_signal():
    strengths, scores = learn_strengths.main()
    assert strengths[0] < strengths[1:].min() / 3
    assert scores[-1] > scores[0] + 0.2


def test_an_encoder_learns_through_the_fit():
    before, after = encoder_through_fit.main()
    assert before < 0.5 < 0.9 < after


def test_golubs_leading_genes_are_certain():
    assert golub_pyro_posterior.main()["probability"].head(10).min() > 0.95


def test_the_larger_model_recovers_the_batch_effect():
    assert pyro_batch_effect.main() < 0.25
