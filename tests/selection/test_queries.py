"""The query language, and the errors for a query that selects nothing."""

import contextlib
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bidsdl
from bidsdl import BidsdlError, BidsdlWarning
from bidsdl.bids.dataset import open_dataset
from bidsdl.hed.hedtools import hed
from bidsdl.selection.criteria import Selection
from bidsdl.selection.dataset_hed import DatasetHed
from bidsdl.selection.metadata import read_metadata
from tests.support.commands import assert_refused, bidsdl_command
from tests.support.datasets import Bids

ANNOTATIONS = [
    "Sensory-event, (Face, Famous), Label/été",
    "Sensory-event, (Face, Unfamiliar, (Red)), (Image, Famous)",
    "Agent-action, (Press, Keyboard-key), Eyes-open",
    "Sensory-event, Beep, Eyes-closed, Item/Gizmo/Small",
]


@pytest.fixture(scope="module")
def five_events(tmp_path_factory):
    """Event n starts at n seconds. The fifth has no HED."""
    sidecar = {"value": {"HED": dict(zip("abcd", ANNOTATIONS, strict=True))}}
    return Bids(tmp_path_factory.mktemp("five_events"), sidecar).add([(i, 1, value) for i, value in enumerate("abcde")])


@pytest.mark.parametrize(
    ("events", "queries"),
    [
        ("013", ["Sensory-event", "SENSORY-EVENT", "Event/Sensory-event", " (sensory-event) ", "Sens*"]),
        ("24", ["~Sensory-event", "!Sensory-event", "not Sensory-event", "NOT(Sensory-event)", "@Sensory-event"]),
        ("01", ["Face && Famous", "Face and Famous", "Face AND Famous", "Face, Famous", "Face & Famous", "~~Face"]),
        ("23", ["Press || Beep", "Press or Beep", "Press Or Beep", "Press | Beep", "Eyes-*"]),
        ("3", ["Sensory-event && ~Face", "Sensory-event and not (Face or Press)", "*closed", "Eyes*closed"]),
        ("3", ["Gizmo", "Item/Gizmo", "Item/Sound/Named-object-sound/Beep"]),
        ("012", ["Press || Face && Famous"]),
        ("0", ["{Face, Famous}", "{Face && Famous:}", "{Face:Famous}", "Label/été", "Label/e\u0301te\u0301"]),
        ("1", ["[Face && Red]", "{Face, ???}", "{Face && ~Famous}"]),
    ],
)
def test_equivalent_spellings_of_a_query_select_the_same_events(five_events, events, queries):
    for query in queries:
        assert "".join(f"{onset:.0f}" for onset in bidsdl.select(five_events, hed=query)["onset"]) == events, query


@pytest.mark.parametrize(
    ("query", "position", "cause"),
    [
        ("(Face && Famous", 15, "expected )"),
        ("Face && Famous)", 14, "never opened"),
        ("{Face, Famous]", 13, "expected }"),
        ("Face Famous", 5, "expected && or ||"),
        ("Face && ", 8, "expected a tag"),
        ('Face && "Red', 8, "quote is not closed"),
        ("", 0, "expected a tag"),
    ],
)
def test_a_syntax_error_points_at_its_position(five_events, query, position, cause):
    result = bidsdl_command("select", five_events, "--hed", f"x={query}")
    assert_refused(result, cause, f"\n    {query}\n    {' ' * position}^\n")


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("Eyes-close", "it is not a HED tag. Did you mean Eyes-closed (1 recording)?"),
        ("Face && ~Famuos", '"Famuos" is not a HED tag. Did you mean Famous'),
        ("Face || Bluee", "Did you mean Blue (which this dataset does not use)?"),
        ("Def/Face", "not a definition of this dataset"),
    ],
)
def test_a_misspelled_tag_is_an_error_even_if_the_query_would_match(five_events, query, message):
    assert_refused(bidsdl_command("select", five_events, "--hed", query), message)


def test_a_valid_tag_that_the_dataset_lacks_gives_a_warning_if_the_query_still_matches(five_events):
    with pytest.warns(BidsdlWarning, match="No event has Blue"):
        assert len(bidsdl.select(five_events, hed="Face && ~Blue")) == 2


def test_one_empty_class_among_several_is_an_error(five_events):
    with pytest.raises(BidsdlError, match='matches "Blue"'):
        bidsdl.select(five_events, hed=["Face", "Blue"])


@pytest.mark.parametrize(
    ("version", "taken"), [("8.2.7", "HED8.3.0"), ("7.1.1", "HED8.0.0"), ("mine_1.0.0", "by name")]
)
def test_a_schema_that_is_not_bundled_is_replaced_and_reported(tagged, spans, caplog, version, taken):
    assert spans(tagged([(1, 2, "a")], {"a": "Beep"}, version=version), "Sound") == [(1, 3)]
    assert f"{version} is not bundled" in caplog.text
    assert taken in caplog.text


def test_a_schema_can_be_given_as_a_file(tagged, spans, tmp_path):
    ds = tagged([(1, 2, "a")], {"a": "my:K-complex"}, version=["8.3.0", "my:mine_1.0.0"])
    with pytest.raises(BidsdlError, match="not a HED tag"):
        spans(ds, "Sleep-and-drowsiness")
    shutil.copy(f"{hed.__path__[0]}/schema/schema_data/HED_score_2.0.0.xml", tmp_path / "mine.xml")
    assert spans(ds, "Sleep-and-drowsiness", schema=tmp_path / "mine.xml") == [(1, 3)]
    for wrong in (ds.root / "events.json", tmp_path / "absent.xml"):
        assert_refused(bidsdl_command("select", ds, "--hed", "Red", "--schema", wrong), wrong, "not a HED schema")


PIECES = [*'()[]{}:,&|~!@?*"/# =\\', "&&", " or ", "not ", "sc:", "Def/", "Face", "Famous", "Red", "Label/", "Eyes-"]
TERMS = st.sampled_from(["Face", "Red", "?", "??", "???", "*", "Def/", "/", '"Face"', "x:y", "Fa*", "Label/été"])
FORMS = st.sampled_from(["{} && {}", "{} || {}", "~{}, {}", "[{}, {}]", "{{{}, {}}}", "{{{}: {}}}", "{{~{}, {}:}}"])
QUERIES = st.recursive(TERMS, lambda inner: st.builds(str.format, FORMS, inner, inner), max_leaves=6)
NOISE = st.lists(st.sampled_from(PIECES) | st.text(max_size=3), max_size=8).map("".join)


@pytest.fixture(scope="module")
def metadata(five_events):
    return read_metadata(open_dataset(five_events), Selection())


@pytest.mark.filterwarnings("ignore::bidsdl.BidsdlWarning")
@settings(max_examples=600)
@given(NOISE | QUERIES)
def test_random_text_is_a_query_or_a_clear_error(metadata, text):
    with contextlib.suppress(BidsdlError):
        dataset = DatasetHed(metadata, Selection(hed=(("x", text),)))
        events = dataset.annotate(metadata.recordings[0]).events
        query, negated = dataset.query(text), dataset.query(f"~({text})")
        matches = [bool(query.match(elements, lambda element: None)) for elements in events]
        assert matches == [not negated.match(elements, lambda element: None) for elements in events]
        dataset.validate_queries([text], [] if any(matches) else [text])


@settings(max_examples=40)
@given(NOISE)
def test_random_text_on_the_command_line_never_ends_in_a_traceback(five_events, text):
    result = bidsdl_command("select", five_events, f"--hed={text}", f"--during={text}", f"--where=value!={text}x")
    assert result.returncode in (0, 2)
    assert result.stderr.count("Error:") == result.returncode // 2
