"""Real Lightning trainers in one process. test_ranks.py has those with several."""

import lightning.pytorch as lightning
import pytest
import pytorch_lightning
import torch
from lightning import Fabric
from lightning.pytorch.callbacks import ModelCheckpoint, OnExceptionCheckpoint
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from tests.support.commands import python
from tests.support.lightning import make_recorder, make_trainer
from tests.support.stores import checked_rows

pytestmark = pytest.mark.filterwarnings("ignore", "error::bidsdl.BidsdlWarning")

TRAINING = {"target": "row", "split": "train", "shuffle": True}
VALIDATION = list(range(180, 270))


def training(store, **options):
    return bidsdl.loader(store, **TRAINING | {"batch_size": 40} | options)


def validation(store):
    return bidsdl.loader(store, target="row", split="val")


def passes(batches, count):
    """Return what a plain loop gets in each pass."""
    return {number: checked_rows(batches) for number in range(count)}


@pytest.mark.parametrize("package", [lightning, pytorch_lightning])
@pytest.mark.parametrize("options", [{}, {"num_workers": 2, "persistent_workers": True, "drop_last": True}])
def test_fit_has_the_passes_of_a_plain_loop_even_after_a_look_at_the_data(store, package, options):
    batches, model = training(store, **options), make_recorder(package)
    next(iter(batches))
    make_trainer(package, max_epochs=3).fit(model, batches, validation(store))
    assert model.trained == passes(training(store, **options), 3)
    assert model.validated == dict.fromkeys(range(3), VALIDATION)


@pytest.mark.parametrize("in_hook", [False, True])
def test_predict_rebuilds_the_loader_with_its_options(store, in_hook):
    model = make_recorder(lightning)
    type(model).predict_dataloader = lambda _: bidsdl.loader(store, target="row", batch_size=128, num_workers=2)
    predicted = make_trainer(lightning).predict(model, None if in_hook else model.predict_dataloader())
    assert [len(rows) for rows in predicted] == [128, 128, 44]
    assert torch.cat(predicted).tolist() == list(range(300))


@pytest.mark.parametrize(
    "options",
    [{}, {"num_workers": 2}, {"num_workers": 2, "drop_last": True}, {"num_workers": 2, "persistent_workers": True}],
)
def test_a_plain_dataloader_gives_whole_passes_in_new_orders_and_validation_runs(store, options):
    model = make_recorder(lightning)
    batches = DataLoader(bidsdl.EpochStream(store, **TRAINING), 35, **options)
    scored = DataLoader(bidsdl.EpochStream(store, target="row", split="val"), 40, num_workers=2)
    make_trainer(lightning, max_epochs=2).fit(model, batches, scored)
    assert model.trained == passes(training(store, batch_size=35, **options), 2)
    assert [len(set(rows)) for rows in model.trained.values()] == [175 if "drop_last" in options else 180] * 2
    assert model.validated == dict.fromkeys(range(2), VALIDATION)


@pytest.mark.parametrize(
    ("saving", "n_trained"),
    [
        ({}, 360),
        ({"save_on_train_epoch_end": False}, 360),
        ({"every_n_train_steps": 10}, 360),
        ({"every_n_train_steps": 7}, 260),
    ],
    ids=["end of pass", "after validation", "last step", "middle of pass"],
)
@pytest.mark.parametrize("reload", [0, 1])
def test_resuming_continues_exactly_where_the_checkpoint_was_written(store, tmp_path, saving, n_trained, reload):
    def data():
        return bidsdl.EpochDataModule(store, target="row", batch_size=40)

    saver, model = ModelCheckpoint(tmp_path, **saving), make_recorder(lightning)
    options = {"reload_dataloaders_every_n_epochs": reload}
    make_trainer(lightning, max_epochs=2, callbacks=[saver], **options).fit(make_recorder(lightning), data())
    make_trainer(lightning, max_epochs=4, **options).fit(model, data(), ckpt_path=saver.best_model_path)
    expected = [row for rows in passes(training(store), 4).values() for row in rows]
    assert [row for rows in model.trained.values() for row in rows] == expected[n_trained:]
    assert model.validated[2] == model.validated[3] == VALIDATION


@pytest.mark.parametrize("saving", [{}, {"save_on_train_epoch_end": False}, {"every_n_train_steps": 10}])
def test_a_plain_dataloader_resumes_with_the_next_order(store, tmp_path, saving):
    def data():
        return DataLoader(bidsdl.EpochStream(store, **TRAINING), 40), validation(store)

    saver, model = ModelCheckpoint(tmp_path, **saving), make_recorder(lightning)
    make_trainer(lightning, max_epochs=2, callbacks=[saver]).fit(make_recorder(lightning), *data())
    make_trainer(lightning, max_epochs=4).fit(model, *data(), ckpt_path=saver.best_model_path)
    expected = passes(training(store), 4)
    assert model.trained == {2: expected[2], 3: expected[3]}


@pytest.mark.parametrize(
    ("kind", "options"),
    [(DataLoader, {}), (DataLoader, {"num_workers": 2, "persistent_workers": True}), (StatefulDataLoader, {})],
)
def test_a_plain_dataloader_resumes_in_the_middle_of_a_pass(store, tmp_path, kind, options):
    def data():
        return kind(bidsdl.EpochStream(store, **TRAINING), 40, **options), validation(store)

    saver, model = ModelCheckpoint(tmp_path, every_n_train_steps=8), make_recorder(lightning)
    make_trainer(lightning, max_epochs=2, callbacks=[saver]).fit(make_recorder(lightning), *data())
    make_trainer(lightning, max_epochs=3).fit(model, *data(), ckpt_path=saver.best_model_path)
    expected = passes(training(store, num_workers=options.get("num_workers", 0)), 3)
    assert model.trained == {1: expected[1][120:], 2: expected[2]}
    assert model.validated == {1: VALIDATION, 2: VALIDATION}


def test_the_step_that_failed_is_repeated_and_another_batch_size_warns(store, tmp_path):
    trainer, model = make_trainer(lightning, callbacks=[OnExceptionCheckpoint(tmp_path)]), make_recorder(lightning)
    with pytest.raises(ZeroDivisionError):
        trainer.fit(make_recorder(lightning, fail_at_step=7), training(store), validation(store))
    checkpoint = tmp_path / "on_exception.ckpt"
    make_trainer(lightning, max_epochs=2).fit(model, training(store), validation(store), ckpt_path=checkpoint)
    assert model.trained == {1: passes(training(store), 2)[1][80:]}
    assert model.validated == {1: VALIDATION}
    with pytest.warns(BidsdlWarning, match="another batch size"):
        make_trainer(lightning, max_epochs=2).fit(model, training(store, batch_size=10), ckpt_path=checkpoint)


def test_set_epoch_and_a_loaded_state_outrank_the_trainer(store):
    chosen, loaded, expected = training(store), training(store), passes(training(store), 7)
    chosen.set_epoch(5)
    next(iter(chosen))
    loaded.load_state_dict(chosen.state_dict())
    chosen.set_epoch(5)
    for batches, n_done in ((chosen, 0), (loaded, 40)):
        make_trainer(lightning, max_epochs=2).fit(model := make_recorder(lightning), batches)
        assert model.trained == {0: expected[5][n_done:], 1: expected[6]}


def test_a_short_loader_that_is_cycled_never_repeats_an_order(store):
    model, seen = make_recorder(lightning), []
    type(model).training_step = lambda _, batch, __: seen.append(tuple(batch[1][1].tolist()))
    make_trainer(lightning, max_epochs=2).fit(model, [training(store), training(store, where="row<40")])
    assert len(set(seen)) == len(seen) == 10


def test_ranks_with_different_numbers_of_batches_are_an_error_not_a_hang(store):
    batches = training(store, shuffle=False, where="row<81", rank=0, world_size=2)
    for each in (batches, DataLoader(batches.stream, 40)):
        with pytest.raises(BidsdlError, match=r"Add shuffle=True.*drop_last=True"):
            make_trainer(lightning, max_epochs=1).fit(make_recorder(lightning), each)


def test_the_data_module_balances_drops_and_augments_only_in_training(store):
    options = {"target": "row", "balance": "label", "drop_last": True, "train_transform": torch.zeros_like}
    data, model = bidsdl.EpochDataModule(store, batch_size=50, **options), make_recorder(lightning)
    trainer = make_trainer(lightning, max_epochs=1)
    trainer.fit(model, data)
    trainer.test(model, data, verbose=False)
    assert (len(data.stream), len(model.trained[0])) == (120, 100)
    assert not next(iter(data.train_dataloader()))[0].any()
    assert model.validated[0] == checked_rows(data.val_dataloader()) == VALIDATION
    assert model.tested == list(range(270, 300))
    assert torch.cat(trainer.predict(model, data)).tolist() == list(range(300))
    assert (
        checked_rows(bidsdl.EpochDataModule(store, target="row", predict_split="val").predict_dataloader())
        == VALIDATION
    )
    with pytest.raises(BidsdlError, match="Leave split out"):
        bidsdl.EpochDataModule(store, split="train")


def test_the_data_module_follows_the_package_in_use_and_is_optional():
    source = """
import importlib, sys, types
sys.modules["lightning"] = sys.modules["pytorch_lightning"] = None
import bidsdl
assert "EpochDataModule" not in bidsdl.__all__
try:
    bidsdl.EpochDataModule("store")
except bidsdl.BidsdlError as error:
    print(error)
sys.modules["pytorch_lightning"] = types.SimpleNamespace(LightningDataModule=dict)
print(importlib.reload(sys.modules["bidsdl.stream.data_module"]).EpochDataModule.__base__.__name__)
"""
    message, base = python("-c", source, check=True).stdout.splitlines()
    assert message.endswith('pip install "bidsdl[lightning]".')
    assert base == "dict"


def test_fabric_saves_and_resumes_a_loader(store, tmp_path):
    fabric = Fabric(accelerator="cpu")
    first, second = fabric.setup_dataloaders(training(store), training(store))
    rows = checked_rows(first) + checked_rows([next(iter(first))])
    fabric.save(tmp_path / "state.ckpt", {"batches": first})
    fabric.load(tmp_path / "state.ckpt", {"batches": second})
    expected = passes(training(store), 2)
    assert rows + checked_rows(second) == expected[0] + expected[1]
    assert len(second) == 5
