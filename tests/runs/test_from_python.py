"""`Run.fit` as scripts use it: again, for longer, on other data, and with hooks of their own."""

import signal
import warnings
from pathlib import Path

import lightning
import pytest
import torch
import yaml
from support.problems import Noisy, NoisyData, Reweighted, blobs, trainer
from support.references import flat_parameters

import bilevel_lightning as bl


def run(steps, kind=Reweighted, folder="run", data=None, upper_lr=0.01, monitor=None, **settings):
    torch.manual_seed(0)
    model = kind(bl.AdaVSPAG(upper_lr=upper_lr, large_batch=8, small_batch=4, period=2))
    return model, bl.Run(monitor).fit(trainer(steps, default_root_dir=folder, **settings), model, data or NoisyData())


@pytest.fixture(autouse=True)
def _no_report(monkeypatch):
    monkeypatch.setattr("bilevel_lightning.runs.report.draw_report", lambda *arguments: None)


class Forgetful(Reweighted):
    def __init__(self, solver, network=None, place=Path("here")):
        super().__init__(solver, network)
        self.save_hyperparameters()
        self.config = {"width": 3}

    def configure_model(self):
        pass

    def on_save_checkpoint(self, checkpoint):
        checkpoint["mine"] = 7

    def on_load_checkpoint(self, checkpoint):
        self.mine = checkpoint["mine"]


class ForgetfulData(NoisyData):
    def state_dict(self):
        return {"mine": 8}

    def load_state_dict(self, state):
        self.mine = state["mine"]


def test_hooks_without_super_and_saved_hyperparameters_resume_exactly():
    run(3, Forgetful, data=ForgetfulData())
    model, _ = run(6, Forgetful, data=(data := ForgetfulData()))
    assert torch.equal(flat_parameters(model), flat_parameters(run(6, Forgetful, "whole")[0]))
    assert (model.mine, data.mine) == (7, 8)
    assert Forgetful.load_from_checkpoint("run/best.ckpt").solver == model.solver
    with pytest.raises(bl.BilevelError, match="other data"):
        run(9, Forgetful, data=ForgetfulData(size=40))


def test_a_finished_run_gives_its_model_and_more_epochs_train_on():
    def epochs(count):
        data = NoisyData()
        data.steps_per_epoch = 2
        return run(-1, data=data, max_epochs=count, precision="64-true")

    (first, results), (again, same) = epochs(2), epochs(2)
    assert torch.equal(flat_parameters(first), flat_parameters(again)) and results == same
    assert epochs(3)[1]["progress/steps"] == 6


@pytest.mark.slow
def test_a_finished_run_does_not_answer_for_another_solver_or_method():
    def episodic(method, micro_batch=None):
        solver = bl.AdaVSPAG(large_batch=2, period=1, micro_batch=micro_batch)
        model = bl.EpisodicModule(torch.nn.Linear(6, 3), method, solver)
        return bl.Run().fit(trainer(1, default_root_dir="episodic"), model, bl.EpisodicData(blobs))

    run(1)
    with pytest.raises(bl.BilevelError, match=r"solver\.upper_lr` was 0\.01 and is now 0\.02"):
        run(1, upper_lr=0.02)
    assert episodic(bl.LogisticHead()) == episodic(bl.LogisticHead(), micro_batch=1)
    for method in (bl.LogisticHead(penalty=1.0), bl.RidgeHead()):
        with pytest.raises(bl.BilevelError, match="another experiment"):
            episodic(method)


def test_a_run_that_only_harms_keeps_its_start():
    class Harm(lightning.Callback):
        def on_train_batch_end(self, trainer, module, *_):
            module.lower[2].bias.data[0] += 9

    torch.manual_seed(0)
    start = flat_parameters(Reweighted())
    with pytest.warns(UserWarning, match="worse than that of the starting weights"):
        run(2, callbacks=[Harm()])
        model, results = run(4, callbacks=[Harm()])
    assert results["best/step"] == 0 and torch.equal(flat_parameters(model), start)
    torch.testing.assert_close(bl.read_checkpoint("run/best.ckpt")["state_dict"], model.state_dict())


@pytest.mark.parametrize(("name", "best"), [("bits_per_byte", 0), ("topError", 0), ("macro_f1", 2), ("quality", None)])
def test_the_monitors_direction_is_known_or_asked_for(name, best):
    class Rising(Reweighted):
        def metrics(self, batch):
            return {name: torch.tensor(float(self.global_step))}

    with (
        pytest.raises(bl.BilevelError, match=r"Set `run\.mode`")
        if best is None
        else warnings.catch_warnings(action="ignore")
    ):
        assert run(2, Rising, monitor=f"val/{name}")[1]["best/step"] == best


def test_other_rows_of_the_same_number_are_refused_and_other_rounding_is_not():
    def data(seed, factor=1.0):
        rows = Noisy(41, seed)
        rows.inputs *= factor
        return bl.BilevelData(rows, Noisy(23, 1))

    run(2, data=data(0))
    assert run(3, data=data(0, 1 + 1e-6))[1]["progress/steps"] == 3
    with pytest.raises(bl.BilevelError, match=r"lower data .* content has changed"):
        run(4, data=data(5))


def test_signal_handlers_are_put_back_also_after_an_error():
    before = [*map(signal.getsignal, (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1))]
    with pytest.raises(bl.BilevelError, match="not reported"):
        run(2, monitor="val/absent_loss")
    assert [*map(signal.getsignal, (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1))] == before


def test_a_bar_counts_no_negative_epochs_and_gives_way_to_lines_in_a_file(capsys, caplog):
    trainer(2, enable_progress_bar=True).fit(Reweighted(), datamodule=NoisyData())
    assert "Training" in (shown := capsys.readouterr().out) and "/-2" not in shown
    with caplog.at_level("INFO"):
        model, _ = run(2, enable_progress_bar=True)
    assert "Step 1 of 2" in caplog.text and model.trainer.progress_bar_callback is None


def test_a_config_may_hold_any_character(cli):
    Path("mine.yaml").write_text("base: mixture\ndata:\n  init_args:\n    root: 📚 \\ud83d\\udcda\n", encoding="utf-8")
    printed = yaml.safe_load(cli("fit", "--config", "mine.yaml", "--print_config").output.removesuffix("0"))
    assert printed["data"]["init_args"]["root"] == "📚 \\ud83d\\udcda"
