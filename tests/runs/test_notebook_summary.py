import bidsdl
from tests.support.html import table_rows


def test_a_notebook_shows_a_runs_scores_beside_its_baselines(alpha_run):
    rows, scores = table_rows(alpha_run._repr_html_()), alpha_run.scores["val"]
    shown = dict(zip(rows[""], rows["val"], strict=True))
    assert shown[alpha_run.settings["model"]] == f"{100 * scores['accuracy']:.1f} %"
    assert shown["band power"] == f"{100 * scores['baselines']['band_power']:.1f} %"
    assert shown[""] == "90 epochs of 3 subjects"
    assert rows["Classes"] == ["open, closed"]
    assert rows["Input"] == ["6 channels × 128 samples at 128 Hz"]
    assert "Started from" not in rows


def test_a_notebook_shows_the_loss_of_an_encoder(resting, tmp_path):
    store = bidsdl.convert(resting, tmp_path / "store", hed="Eyes-closed", skip="asr", jobs=0, progress=False)
    encoder = bidsdl.pretrain(store, tmp_path / "<encoder>", epochs=1, progress=False)
    rows = table_rows(encoder._repr_html_())
    assert rows["train"][0] == f"{encoder.scores['train']['loss']:.4g}"
    assert rows["Passes"] == ["1"]
    assert "Classes" not in rows
