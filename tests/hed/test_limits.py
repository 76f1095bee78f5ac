"""Exceeding a limit raises an error that names it. The limits of tables and sidecars are tested with their readers."""

from pathlib import Path

import pytest

import bidsdl
from bidsdl import BidsdlError
from bidsdl.core import limits
from tests.support.commands import assert_refused, bidsdl_command


def nested(text, depth):
    return "(" * depth + text + ")" * depth


def definition_chain(length, body="{}"):
    """Return HED in which `a` reaches Red through `length` nested definitions."""
    inner = [*(f"Def/D{i}" for i in range(1, length)), "Red"]
    return {"a": "Def/D0"} | {f"d{i}": f"(Definition/D{i}, ({body.format(tag)}))" for i, tag in enumerate(inner)}


def test_queries_and_annotations_at_the_limits_work(tagged, spans):
    ds = tagged([(1, 1, "a"), (5, 1, "b")], definition_chain(limits.DEFINITION_DEPTH) | {"b": nested("Red", 32)})
    assert limits.QUERY_NESTING == limits.ANNOTATION_NESTING == 32
    assert spans(ds, nested("Red", 32)) == spans(ds, " || ".join(["Red"] * limits.QUERY_TERMS)) == [(1, 2), (5, 6)]
    assert spans(ds, "[" * 31 + "Red" + "]" * 31) == [(5, 6)]
    assert spans(ds, "{" + " || ".join(["Red"] * limits.QUERY_TERMS) + "}") == [(1, 2), (5, 6)]


@pytest.mark.parametrize(
    "query", [nested("Red", 33), nested("Red", 10**4), "~" * 10**4 + "Red", "Red, " * 200 + "Red"], ids=range(4)
)
def test_a_query_past_a_limit_is_an_error(ds, query):
    assert_refused(bidsdl_command("select", ds, "--hed", query), "the limit of")


def test_a_query_with_too_many_wildcard_matches_is_an_error(tagged):
    ds = tagged([(1, 1, "a")], {"a": "(" + ",".join(f"Label/{i}" for i in range(30)) + ")"})
    with pytest.raises(BidsdlError, match="fewer wildcards"):
        bidsdl.select(ds, hed="{?, ?, ?, ?, ?, ?, ?, ?}")


@pytest.mark.parametrize(
    ("hed", "cause"),
    [
        ({"a": nested("Red", 33)}, "nested deeper than the limit"),
        ({"a": "Red, " * 30_000}, "longer than the limit"),
        (definition_chain(limits.DEFINITION_DEPTH + 1), "more than the limit of 8 definitions"),
        ({"a": "Def/A", "d": "(Definition/A, (Def/B)), (Definition/B, (Def/A))"}, "defined by itself"),
        (definition_chain(8, ", ".join(["{0}"] * 50)), "expand past the limit"),
        (definition_chain(8, nested("{}", 29)), "nest deeper than the limit"),
        ({"a": "Def/A/" + "x" * 50_000, "d": f"(Definition/A/#, ({'Label/#,' * 9000}))"}, "grows past the limit"),
    ],
    ids=range(7),
)
def test_an_annotation_past_a_limit_is_an_error(tagged, hed, cause):
    assert_refused(bidsdl_command("select", tagged([(1, 1, "a")], hed), "--hed", "{Red}"), "events.tsv", cause)


def test_circular_or_exploding_column_references_are_an_error(tagged):
    columns = ("onset", "duration", "value", *"pqrs")
    for texts, cause in ((["{q}", "{p}"], "refers to itself"), (["{q}," * 999, "{r}," * 999, "Red"], "grows past")):
        sidecar = {column: {"HED": {"1": text}} for column, text in zip("pqr", texts, strict=False)}
        with pytest.raises(BidsdlError, match=cause):
            bidsdl.select(tagged([(1, 1, "a", 1, 1, 1, 1)], {"a": "{p}"}, sidecar, columns=columns), hed="Red")


@pytest.mark.parametrize(
    ("row", "seconds", "cause"),
    [
        ((1e308, 1, "open"), None, "line 2: a time is past the limit"),
        ((0, 9e8, "open"), None, "more epochs than the limit"),
        ((0, None, "open"), 1e308, "more epochs than the limit"),
    ],
)
def test_implausibly_large_times_are_an_error(ds, row, seconds, cause):
    result = bidsdl_command("select", ds.add([row], seconds=seconds), "--hed", "Eyes-open")
    assert_refused(result, "sub-01_task-rest", cause)


def test_the_manual_states_each_limit():
    manual = (Path(__file__).parents[2] / "docs" / "selecting.md").read_text(encoding="utf-8")
    table = manual.split("## Limits")[1].split("\n## ")[0]
    stated = {
        "A table": f"{limits.TABLE_BYTES >> 20} MiB, {limits.TABLE_ROWS:,} rows, {limits.TABLE_COLUMNS:,} columns",
        "A sidecar or annotation file": f"{limits.SIDECAR_BYTES >> 20} MiB, {limits.SIDECAR_NESTING} levels",
        "A pipeline file": f"{limits.PIPELINE_BYTES >> 10} KiB",
        "A query": f"{limits.QUERY_TERMS} terms, {limits.QUERY_NESTING} levels",
        "An annotation": f"{limits.ANNOTATION_CHARACTERS:,} characters, {limits.ANNOTATION_NESTING} levels",
        "Definitions or `{column}` references within each other": f"{limits.DEFINITION_DEPTH} levels",
        "An event's onset or duration": f"{limits.EVENT_SECONDS:,} s",
        "A recording": f"{limits.RECORDING_EPOCHS:,} tiled epochs",
    }
    assert [what for what, limit in stated.items() if f"| {what} | {limit}" not in table] == []
