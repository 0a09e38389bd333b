import gc
import statistics

import lightning
import numpy as np
import pytest
import torch
from support.problems import Backbone, Blobs, blobs, trainer
from torch import nn

import bilevel_lightning as bl
from bilevel_tasks import MLP, Regression, Sinusoids

METHODS = [bl.LogisticHead, bl.RidgeHead, bl.ANIL, bl.ProtoNet, bl.IMAML, bl.MAML]


def test_the_schedule_is_kept_and_both_points_see_the_same_inputs():
    drawn, seen, network = [], [], Backbone()
    solver = bl.AdaVSPAG(large_batch=5, small_batch=2, period=3)
    model = bl.EpisodicModule(network, solver=solver)

    def sampler(rng):
        drawn.append(model.global_step)
        return blobs(rng)

    def note(_, inputs, outputs):
        seen[-1].append(outputs == 0)

    network.register_forward_pre_hook(
        lambda _, inputs: seen.append([model.global_step, network[0].weight.detach().clone(), inputs[0]])
    )
    network[3].register_forward_hook(note)
    trainer(6).fit(model, datamodule=bl.EpisodicData(sampler))
    assert [drawn.count(step) for step in range(6)] == [5, 2, 2, 5, 2, 2]
    passes = [[entry[1:] for entry in seen if entry[0] == step] for step in range(6)]
    assert [len(step) for step in passes] == [5, 4, 4, 5, 4, 4]
    for step in (1, 2, 4, 5):
        for (old, *before), (new, *now) in zip(passes[step][:2], passes[step][2:], strict=True):
            assert torch.equal(old, passes[step - 1][-1][0])
            assert not torch.equal(old, new)
            assert before[1].any()
            torch.testing.assert_close(before, now, atol=0, rtol=0)  # the inputs and the dropout mask
    assert len({float(inputs.sum()) for _, _, inputs, _ in seen}) == 18
    assert (model.solver_state.samples, model.solver_state.evaluations) == (18, 26)


@pytest.mark.parametrize("method", METHODS)
def test_a_prediction_depends_on_other_queries_only_when_transductive(method):
    support, targets, query, _ = blobs(np.random.default_rng(0))
    for transductive in (False, True):
        model = bl.EpisodicModule(Backbone(), method(), transductive=transductive)
        before = {name: value.clone() for name, value in model.state_dict().items()}
        first, second = (model(support, targets, torch.cat([query[:1], others]))[0] for others in (query, 3 * query))
        assert torch.allclose(first, second, atol=1e-5) != transductive
        torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)
        trainer().test(model, Blobs(), verbose=False)
        assert model.run_record.results["test/transductive"] == transductive


@pytest.mark.parametrize("method", METHODS)
def test_a_default_trainer_gives_the_mean_and_interval_of_fixed_episodes(method):
    model, episodes = bl.EpisodicModule(Backbone(), method()), []

    def sampler(rng):
        episodes.append(blobs(rng))
        return episodes[-1]

    (first,), (second,) = (
        lightning.Trainer().test(model, bl.EpisodicData(test=sampler, test_episodes=9, seed=seed)) for seed in (0, 1)
    )
    scores = [(model(*episode[:3]).argmax(1) == episode[3]).double().mean().item() for episode in episodes[:9]]
    assert first == second
    assert first["test/accuracy"] == pytest.approx(statistics.mean(scores))
    assert first["test/accuracy_ci95"] == pytest.approx(1.96 * statistics.stdev(scores) / 3)
    assert lightning.Trainer().validate(model, Blobs())[0]["val/episodes"] == 5


@pytest.mark.parametrize("method", [bl.LogisticHead, bl.MAML, bl.IMAML])
def test_evaluation_holds_no_more_tensors_as_it_goes_on(method):
    counts = []

    class Count(lightning.Callback):
        def on_test_batch_end(self, trainer, module, outputs, batch, index):
            if index in (2, 12):
                gc.collect()
                counts.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))

    data = bl.EpisodicData(test=blobs, test_episodes=30)
    trainer(callbacks=[Count()]).test(bl.EpisodicModule(Backbone(), method()), data, verbose=False)
    assert counts[1] <= counts[0]


def test_imaml_saves_no_more_for_backward_with_more_inner_steps():
    def peak(method):
        alive, most = set(), [0]

        class Saved:
            def __init__(self, tensor):
                self.tensor = tensor.detach()
                alive.add(id(self))
                most[0] = max(most[0], len(alive))

            def __del__(self):
                alive.discard(id(self))

        with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
            trainer().fit(bl.EpisodicModule(Backbone(), method), datamodule=bl.EpisodicData(blobs))
        return most[0]

    assert peak(bl.IMAML(steps=10)) == peak(bl.IMAML(steps=2))
    assert peak(bl.MAML(steps=10)) > 3 * peak(bl.MAML(steps=2))


@pytest.mark.parametrize("method", [bl.RidgeHead, bl.ANIL, bl.MAML, bl.IMAML])
def test_a_regression_with_its_own_losses_trains_like_the_built_in_squared_error(method):
    def trained(kind):
        torch.manual_seed(0)
        model = kind(MLP([1, 8, 4], "tanh"), method(), bl.AdaVSPAG(large_batch=2, small_batch=1))
        trainer(3, precision="64-true").fit(model, datamodule=Sinusoids(val_episodes=4))
        assert "val/accuracy" not in model.run_record.results
        return model.state_dict(), model.run_record.results["val/upper_loss"]

    torch.testing.assert_close(trained(Regression), trained(bl.EpisodicModule), atol=1e-6, rtol=0)


def test_episodes_may_differ_in_size():
    def weights(micro_batch):
        torch.manual_seed(0)
        model = bl.EpisodicModule(Backbone(), solver=bl.AdaVSPAG(large_batch=6, small_batch=3, micro_batch=micro_batch))
        data = bl.EpisodicData(lambda rng: blobs(rng, ways=int(rng.integers(2, 4))))
        trainer(3, precision="64-true").fit(model, datamodule=data)
        return model.state_dict()

    torch.testing.assert_close(weights(6), weights(1), atol=1e-10, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_a_class_with_more_examples_weighs_no_more(method):
    support, targets, query, _ = blobs(np.random.default_rng(0), shots=1)
    model, rows = bl.EpisodicModule(Backbone(), method()).double(), [0, 0, 0, 0, 1, 2, 2]
    torch.testing.assert_close(model(support[rows], targets[rows], query), model(support, targets, query))


@pytest.mark.parametrize("wrap", [lambda s: s, lambda s: {"state_dict": {f"module.{k}": v for k, v in s.items()}}])
def test_a_run_starts_from_weights_in_a_file(wrap):
    source = Backbone()
    torch.save(wrap(source.state_dict()), "weights.pt")
    model = bl.EpisodicModule(
        Backbone(), solver=bl.AdaVSPAG(upper_lr=1e-9, large_batch=1), backbone_weights="weights.pt"
    )
    trainer().fit(model, datamodule=bl.EpisodicData(blobs))
    torch.testing.assert_close(model.backbone[0].weight, source[0].weight)
    with pytest.raises(bl.BilevelError, match="lacks 2 of the backbone's weights"):
        trainer().fit(bl.EpisodicModule(nn.Linear(6, 2), backbone_weights="weights.pt"), datamodule=Blobs())


def test_an_incomplete_method_fails_when_it_is_built():
    class OnlyPredicts(bl.Method):
        def predict(self, problem):
            return problem.query_targets

    with pytest.raises(TypeError, match=r"abstract.*differentiate"):
        OnlyPredicts()


@pytest.mark.parametrize(
    ("build", "data", "words"),
    [
        (lambda: bl.EpisodicModule(Backbone(), solver=bl.AdaPAG()), Blobs, "period=1"),
        (lambda: bl.EpisodicModule(Backbone()), lambda: bl.EpisodicData(lambda rng: blobs(rng)[:3]), "four tensors"),
        (lambda: bl.EpisodicModule(nn.GRU(6, 2)), Blobs, "returned tuple"),
        (lambda: bl.EpisodicModule(nn.Linear(6, 2), bl.MAML(head=False)), Blobs, "2 outputs, and the episode has"),
        (lambda: bl.EpisodicModule(nn.Linear(1, 2), bl.ProtoNet()), Sinusoids, "only classifies"),
        (lambda: bl.EpisodicModule(Backbone(), backbone_weights="none.pt"), Blobs, "none.pt cannot be read"),
    ],
)
def test_bad_input_is_refused(build, data, words):
    with pytest.raises(bl.BilevelError, match=words):
        trainer().fit(build(), datamodule=data())
