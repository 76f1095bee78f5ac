"""Restores a run's pipeline, and fits it to the caps of the recordings that the run is applied to."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from bidsdl.bids.dataset import Recording
from bidsdl.core.hints import option
from bidsdl.errors import BidsdlError, notify, warn
from bidsdl.models.base import Inputs
from bidsdl.montage import standard
from bidsdl.montage.channel import Channel
from bidsdl.planning.adaptation import Adaptation, adapt_reference
from bidsdl.planning.cap_groups import Montages, count_recordings
from bidsdl.planning.kept_channels import find_misfits, keep_channels, resolve_channel_names
from bidsdl.planning.output_spec import read_montages
from bidsdl.preprocess.pipeline import Adaptable, Pipeline
from bidsdl.preprocess.pipeline_file import build_pipeline
from bidsdl.preprocess.shared_layout import merge_layouts
from bidsdl.preprocess.steps.reference import Reference
from bidsdl.runs.metadata import Conversion
from bidsdl.runs.reader import RunReader
from bidsdl.store.manifest import RUN, StoredChannel


@dataclass(frozen=True)
class TrainedPipeline:
    """How one of a run's stores was preprocessed, with the user's changes."""

    url: str
    pipeline: Pipeline
    """It lists its channels by name."""
    conversion: Conversion | None
    """None for a run that is older than this record."""
    asked_channels: tuple[str, ...]
    """The channels as they were requested, which may be `own`."""


def trained_pipelines(run: RunReader, changes: Mapping[str, Any], skip: Iterable[str]) -> list[TrainedPipeline]:
    """Return the pipeline of each store that a run was trained on, but for simulated stores, which have none."""
    identity, result, differs = run.metadata.store, [], False
    conversions = identity.conversions or [None] * len(identity.urls)
    for url, content, conversion in zip(identity.urls, identity.pipelines, conversions, strict=True):
        if "steps" not in content:
            continue
        stored = build_pipeline(content, run.location.url(RUN), None, ())
        pipeline = build_pipeline(content, run.location.url(RUN), changes, skip)
        names = pipeline.channels.names
        asked = conversion.asked_channels if conversion and names == stored.channels.names else ()
        result.append(TrainedPipeline(url, pipeline, conversion, asked or names))
        differs |= pipeline != stored
    if not result:
        raise BidsdlError(
            f"{run.url} was trained on epochs that no pipeline has cut from recordings, such as simulated sources. "
            f"Convert the recordings into a store of the same channels, rate and length, and apply the run to that."
        )
    if differs:
        warn(f"{option('set')} and {option('skip')} make the pipeline differ from the one that the run was trained on.")
    return result


def choose_pipeline(candidates: list[TrainedPipeline], recordings: list[Recording]) -> TrainedPipeline:
    """Return the first of the pipelines that can process the most recordings."""
    if all(each.pipeline == candidates[0].pipeline for each in candidates):
        return candidates[0]
    montages, _ = read_montages(recordings)
    chosen = min(candidates, key=lambda each: len(find_misfits(each.pipeline, montages)))
    notify(f"The run's stores have different pipelines. Using that of {chosen.url}.")
    return chosen


def fit_to_cap(trained: TrainedPipeline, cap: Montages, inputs: Inputs, takes_any_cap: bool) -> Pipeline:
    """Return the pipeline for the recordings of one cap.

    A model that takes any cap gets the cap's own channels, if its store had its own or if the listed ones cannot be
    found. Any other model gets the channels that it was trained on, in that order.
    """
    pipeline, asked = trained.pipeline, trained.pipeline.with_channels(list(trained.asked_channels))

    def fits_most(candidate: Pipeline) -> bool:
        return 2 * len(find_misfits(candidate, cap)) < count_recordings(cap)

    if takes_any_cap and not asked.channels.keeps_own and not fits_most(pipeline.with_reference(None)):
        notify("The cap has too few of the channels that the run was trained on, so its own channels are used.")
        asked = pipeline = pipeline.with_channels(["own"])
    if asked.channels.keeps_own and (takes_any_cap or pipeline.channels.keeps_own):
        pipeline = keep_channels(asked, resolve_channel_names(asked, cap), cap)
    elif not all(map(standard.standard_site, trained.asked_channels)):
        # A store places an electrode that a recording lacks from its other recordings, which a single file has not.
        layout = merge_layouts([*(montage.channels for montage in cap), _placed_channels(inputs)])
        pipeline = pipeline.with_channels(list(pipeline.channels.names), layout)

    reference = pipeline.find(Reference)
    if takes_any_cap and reference and reference.to == ("mastoids",) and not fits_most(pipeline):
        adaptable = replace(pipeline, adaptable=Adaptable.AS_RECORDED | Adaptable.AVERAGE)
        adaptation = adapt_reference(Adaptation(adaptable), cap)
        if adaptation.changes:
            warn(f"The run was trained against the mastoids. {adaptation}")
        pipeline = adaptation.pipeline
    return pipeline


def _placed_channels(inputs: Inputs) -> list[Channel]:
    pairs = [pair for pair in zip(inputs.channels, inputs.positions or (), strict=False) if pair[1]]
    is_standard = all(standard.standard_site(name) for name, _ in pairs)
    return [
        Channel(name, site=standard.standard_site(name) if is_standard else None, position=position)
        for name, position in pairs
    ]


def stored_channels(pipeline: Pipeline, cap: Montages) -> tuple[StoredChannel, ...]:
    """Describe the channels that a pipeline gives on a cap's most common montage, as a store's manifest does."""
    return tuple(
        StoredChannel(
            name=each.name,
            type=each.type,
            position=(each.position or each.approximate_position) if each.oriented else None,
        )
        for each in pipeline.channels.describe(next(iter(cap)).channels)
    )
