"""Finds the subjects that must share a split, because a column shows that they are one person or from one site."""

from collections import defaultdict

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from bidsdl.bids.dataset import Dataset
from bidsdl.bids.tables.participants import read_further_tables
from bidsdl.bids.tables.recording_tables import RecordingTable
from bidsdl.core import cells
from bidsdl.core.formatting import join_truncated, pluralize
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, suppress_messages, warn
from bidsdl.selection.columns import Column, find_column, lookup_column, name_columns, name_further_columns


def find_group_column(dataset: Dataset, participants: RecordingTable, name: str) -> Column:
    """Return the participant column that `split_by` names, with its values for the whole dataset."""
    tables, columns = [participants], name_columns([], [], participants)
    if lookup_column(columns, name) is None:
        with suppress_messages():
            tables += read_further_tables(dataset, dataset.recordings)
        columns += name_further_columns(columns, tables[1:])
    context = f'{option("split_by")} must be "subject", "session", "run" or a participant column'
    column = find_column(columns, name, context, tables)
    if problem := next(filter(None, map(column.problem, dataset.recordings)), None):
        raise BidsdlError(f"{option('split_by', name)}: {problem}")
    return column


def group_subjects(dataset: Dataset, column: Column) -> dict[str, str]:
    """Return, for each subject that shares a value with others, the first subject of its group.

    A subject is never divided, so one that has two values, such as two sites, joins them into one group.
    """
    subjects = sorted({recording.entities["subject"] for recording in dataset.recordings}, key=cells.natural)
    numbers = {subject: number for number, subject in enumerate(subjects)}
    members: dict[str, set[int]] = defaultdict(set)
    for recording in dataset.recordings:
        if value := column.cell(recording):
            members[cells.fold(value)].add(numbers[recording.entities["subject"]])
    with_value = set().union(*members.values())
    if unknown := [f"sub-{subject}" for subject in subjects if numbers[subject] not in with_value]:
        message = f"{option('split_by', column.name)}: there is no {column.name} for {join_truncated(unknown, 4)}."
        if not with_value:
            raise BidsdlError(f"{message} Fill in that column, or split by another.")
        warn(f"{message} Each of them is a group of its own.")

    links = np.array([(first, other) for first, *others in map(sorted, members.values()) for other in (first, *others)])
    graph = coo_array((np.ones(len(links)), tuple(links.T)), shape=(len(subjects),) * 2)
    n_groups, labels = connected_components(graph, directed=False)
    if n_groups < min(3, len(subjects)):
        warn(
            f"{option('split_by', column.name)} joins the {len(subjects)} subjects into "
            f"{pluralize(n_groups, 'group')}, so some splits stay empty. Each split needs a group of its own."
        )
    _, firsts, sizes = np.unique(labels, return_index=True, return_counts=True)
    return {
        subject: subjects[firsts[label]] for subject, label in zip(subjects, labels, strict=True) if sizes[label] > 1
    }
