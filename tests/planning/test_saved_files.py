"""Every kind of input file gives the same epochs in any encoding, line ending and table format."""

import codecs
import json
import os
import re
import shutil
import unicodedata

import numpy as np
import pytest

import bidsdl
from bidsdl import BidsdlError
from tests.support.commands import python
from tests.support.datasets import Bids, eeg, tsv

NAMES = ["Fz", "Cz", "Pz", "C3", "C4", "Oz", "O1"]
EVENTS = [(0.5, None, "ouvert"), (4.25, 4.5, "fermé"), (7, None, "boundary"), (9, 2.5, "prêt")]
PIPELINE = """format_version: 1
description: Filtré
steps:
  filter: {highpass: 1.5, lowpass: 30}
  bad_channels: {min_correlation: 0}
  reference:
    to: Cz
  channels: {names: [Fz, Pz, C3]}
  epochs: {length: 1, trim: 0}
"""
TABLES = {
    "events": "sub-01/eeg/sub-01_task-rest_events.tsv",
    "channels": "sub-01/eeg/sub-01_task-rest_channels.tsv",
    "participants": "participants.tsv",
    "sessions": "sub-01/sub-01_sessions.tsv",
    "scans": "sub-01/sub-01_scans.tsv",
    "phenotype": "phenotype/mood.tsv",
}
FILES = TABLES | {
    "events sidecar": "events.json",
    "eeg sidecar": "sub-01/eeg/sub-01_task-rest_eeg.json",
    "participants sidecar": "participants.json",
    "annotation": "code/annotation.json",
    "pipeline": "code/pipeline.yaml",
}
TEXT_VARIANTS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 big-endian": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "latin-1": lambda text: text.encode("latin-1"),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "upper case": lambda text: text.upper().encode(),
    "lower case": lambda text: text.lower().encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "no last line end": lambda text: text.rstrip().encode(),
}
TABLE_VARIANTS = {
    "rows of tabs": lambda text: text.replace("\n", "\n\t\t\n").encode(),
    "trailing tabs": lambda text: text.replace("\n", "\t\t\n").encode(),
    "padded": lambda text: text.replace("\t", " \t ").encode(),
    "quoted": lambda text: re.sub(r"[^\t\n]+", r'"\g<0>"', text).encode(),
    "commas": lambda text: text.replace("\t", ",").encode(),
    "semicolons and decimal commas": lambda text: text.replace("\t", ";").replace(".", ",").encode(),
    "spaces": lambda text: text.replace("\t", " ").encode(),
    "a title": lambda text: ("Étude 2, by name and onset\n\n" + text).encode(),
}


def build(root):
    ds = Bids(root, None)
    channels = [(name, "EOG" if name == "Oz" else "EEG", "bad" if name == "C3" else "good") for name in NAMES]
    ds.add(EVENTS, data=eeg(12, names=NAMES), names=NAMES, channels=channels, format="edf")
    ds.write(FILES["participants"], tsv([("sub-01", 2, 114, "Genève")], ("participant_id", "sex", "age", "site")))
    ds.write(FILES["sessions"], tsv([("ses-1", "café", 0.5)], ("session_id", "drug", "dose")))
    ds.write(FILES["scans"], tsv([("eeg/sub-01_task-rest_eeg.edf", 2.5)], ("filename", "quality")))
    ds.write(FILES["phenotype"], tsv([("sub-01", 7.5)], ("participant_id", "mood")))
    contents = {
        "participants sidecar": {"sex": {"Levels": {"1": "male", "2": "female"}}, "age": {"Units": "months"}},
        "events sidecar": {
            "value": {"HED": {"ouvert": "Eyes-open", "fermé": "Def/Fermé", "d": "(Definition/Fermé, (Eyes-closed))"}}
        },
        "eeg sidecar": {"RecordingDuration": 11, "SamplingFrequency": 128, "InstitutionName": "Genève"},
        "annotation": {"value": {"HED": {"prêt": "Eyes-closed"}}},
    }
    for kind, content in contents.items():
        ds.write(FILES[kind], json.dumps(content, indent=1, ensure_ascii=False))
    ds.write(FILES["pipeline"], PIPELINE)
    return ds.root


def converted(root, store):
    store = bidsdl.convert(
        root,
        store,
        hed={"open": "Eyes-open", "closed": "Eyes-closed"},
        where=["site=Genève", "age<10", "drug=café", "dose=0.5", "quality>2", "mood=7.5"],
        annotate=root / FILES["annotation"],
        pipeline=root / FILES["pipeline"],
        jobs=0,
        progress=False,
    )
    return store.index[["label", "onset", "sex", "age"]].to_numpy().tolist(), store.read().tobytes()


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    root = build(tmp_path_factory.mktemp("clean") / "ds")
    rows, values = converted(root, root.parent / "store")
    assert {tuple(row[2:]) for row in rows} == {("F", 9.5)}
    assert [row[:2] for row in rows] == [
        *(["open", onset] for onset in (0.5, 1.5, 2.5)),
        *(["closed", onset] for onset in (4.25, 5.25, 7, 9, 10)),
    ]
    return root, (rows, values)


def saved(clean, tmp_path, kind, save):
    root = shutil.copytree(clean[0], tmp_path / "ds")
    path = root / FILES[kind]
    path.write_bytes(save(path.read_text(encoding="utf-8")))
    return root


@pytest.mark.parametrize(
    ("kind", "variant"),
    [
        *((kind, variant) for kind in FILES for variant in TEXT_VARIANTS),
        *((kind, variant) for kind in TABLES for variant in TABLE_VARIANTS),
    ],
)
def test_the_epochs_are_the_same(clean, tmp_path, out, kind, variant):
    assert converted(saved(clean, tmp_path, kind, (TEXT_VARIANTS | TABLE_VARIANTS)[variant]), out) == clean[1]


@pytest.mark.parametrize("kind", ["events sidecar", "eeg sidecar", "annotation", "pipeline"])
def test_a_title_above_json_or_yaml_is_an_error_with_the_file_and_the_cause(clean, tmp_path, out, kind):
    root = saved(clean, tmp_path, kind, lambda text: f"Study\n{text}".encode())
    with pytest.raises(BidsdlError, match=f"{FILES[kind]}.*not valid (JSON|YAML)"):
        converted(root, out)


@pytest.mark.parametrize("kind", ["events", "events sidecar", "annotation"])
def test_a_code_page_that_may_have_been_misread_is_reported(clean, tmp_path, out, caplog, recwarn, kind):
    root = saved(clean, tmp_path, kind, lambda text: text.encode("mac-roman"))
    bidsdl.select(root, hed="Eyes-open", annotate=root / FILES["annotation"])
    messages = caplog.text + " ".join(str(each.message) for each in recwarn)
    assert re.search(rf"{FILES[kind][-10:]} is not UTF-8.*save it as UTF-8", messages)


AUDITED_SCRIPT = """
import sys

def refuse(event, arguments):
    writes = event == "open" and arguments[2] & 3 or event in ("os.mkdir", "os.remove", "os.rename")
    if event in ("socket.connect", "socket.getaddrinfo") or (writes and str(arguments[0]).startswith(sys.argv[1])):
        print("forbidden:", event, arguments, file=sys.stderr)
        raise PermissionError(event)

sys.addaudithook(refuse)
import bidsdl

bidsdl.inspect(sys.argv[1])
print(len(bidsdl.select(sys.argv[1], hed="Eyes-closed")))
print(len(bidsdl.convert(sys.argv[1], hed="Eyes-open", pipeline=sys.argv[2], jobs=0, progress=False)))
"""


def test_a_read_only_dataset_with_spaces_and_accents_in_its_path_works_offline(tmp_path):
    """Permissions do not apply to root, so an audit hook also watches for writes and connections."""
    root = build(tmp_path / "Mes données [2]" / "étude à 100%")
    (root / "dataset_description.json").write_text('{"Name": "x", "HEDVersion": ["8.2.9", "sc:score_9.0.0"]}')
    for path in [root, *root.rglob("*")]:
        path.chmod(0o555)
    (tmp_path / "home").mkdir()
    environment = os.environ | {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home")}
    result = python("-c", AUDITED_SCRIPT, f"{root}/", root / FILES["pipeline"], cwd=root, env=environment)
    assert result.stdout.split() == ["2", "3"], result.stderr
    assert "forbidden" not in result.stderr
    assert np.isfinite(bidsdl.open_store(root.with_name(f"{root.name}.bidsdl")).read()).all()
