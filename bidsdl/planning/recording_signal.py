"""Reads the signal of one planned recording, and reconciles what its signal file and its sidecars say."""

from dataclasses import replace

from bidsdl.bids.channels.montage import channel_rows, read_montage
from bidsdl.bids.signals.pauses import events_tables
from bidsdl.bids.signals.signal_file import SignalFile, open_signal
from bidsdl.bids.signals.units import settle_units, undo_units_for_scale
from bidsdl.bids.tables.table import Row
from bidsdl.core.formatting import join_truncated
from bidsdl.core.text import normalize_name
from bidsdl.core.timeline import Timeline
from bidsdl.errors import RecordingError
from bidsdl.montage.channel import Channel
from bidsdl.planning.plan import RecordingPlan
from bidsdl.preprocess.pipeline import Pipeline
from bidsdl.preprocess.signal import Signal
from bidsdl.preprocess.steps.scale import Scale

_SFREQ_TOLERANCE = 1e-3


def read_signal(plan: RecordingPlan, pipeline: Pipeline) -> tuple[Timeline, Signal]:
    """Return a recording's whole timeline, and the channels that the pipeline needs, in µV."""
    file = open_signal(plan.recording)
    _check_times_can_be_placed(plan, file)
    table = channel_rows(plan.recording, file.names)
    montage = read_montage(plan.recording, file.names, file.reader.types)
    channels, bad_note = _with_bad_channels_of_file(montage.channels, file, table)
    pipeline.check(channels, montage.reference)
    unlisted_note = _note_unlisted_eeg(channels, table, pipeline)
    rows = pipeline.needed_rows(channels)
    channels = tuple(channels[row] for row in rows)

    file = file.at_rate(_choose_rate(plan, file, rows))
    file_timeline = file.read_timeline(plan.timeline.event_names)
    timeline = plan.timeline.with_file(file_timeline, file.rate)
    data = file.read(rows)
    units = [file.stated_units(row, table[row].get("units", "")) for row in rows]
    mismatch_note = _sidecar_mismatch(plan, file, file_timeline.length)
    notes = [*file.reader.notes, *montage.notes, bad_note, unlisted_note, mismatch_note]
    if scale := pipeline.find(Scale):
        undo_units_for_scale(data, file.rate, units, scale.factor)
    else:
        notes += settle_units(data, file.rate, channels, units)
    signal = Signal(
        data=data,
        rate=file.rate,
        channels=channels,
        gaps=timeline.gaps,
        bad_segments=timeline.bad_segments,
        recorded_reference=str(plan.recording.metadata().get("eegreference", "")),
        recorded_against=montage.reference,
        notes=tuple(dict.fromkeys(filter(None, notes))),
    )
    return timeline, signal


def _check_times_can_be_placed(plan: RecordingPlan, file: SignalFile) -> None:
    """Raise an error if the plan uses a time of events.tsv that depends on whether the file's pauses count."""
    if file.time_axis is not None:
        return
    first = next(pause for pause in file.reader.pauses if pause.seconds)
    extents = [extent for match in plan.matches.matches if match.event is not None for extent in match.extents]
    spans = [(extent.start, extent.stop) for extent in (*extents, *(plan.matches.during or ()))]
    marked = [*plan.timeline.gaps, *plan.timeline.bad_segments]
    if spans or any(stop > first.at + 1.5 / file.rate for _, stop in marked):
        raise RecordingError(
            f"{file.path} has a pause of {first.seconds:g} s after {first.at:g} s (EDF+D), and nothing shows whether "
            f"the times in {events_tables(plan.recording)[0]} count it. Give that table a `sample` column, with "
            "each event's place among the stored samples."
        )


def _with_bad_channels_of_file(
    channels: tuple[Channel, ...], file: SignalFile, table: list[Row]
) -> tuple[tuple[Channel, ...], str | None]:
    """Mark the channels that the signal file lists as bad. As in MNE-BIDS, a status in channels.tsv outranks that."""
    listed = [row for row, name in enumerate(file.names) if name in file.reader.bad_channels]
    cleared = [row for row in listed if normalize_name(table[row].get("status", "")) == "good"]
    marked = tuple(
        replace(channel, marked_bad=True) if row in listed and row not in cleared else channel
        for row, channel in enumerate(channels)
    )
    names = join_truncated(channels[row].name for row in cleared)
    return (
        marked,
        f"its signal file lists {names} as bad, but channels.tsv as good, which was used" if cleared else None,
    )


def _note_unlisted_eeg(channels: tuple[Channel, ...], table: list[Row], pipeline: Pipeline) -> str | None:
    """Name the EEG that is not kept, and that planning could not know of because channels.tsv leaves it out."""
    kept = pipeline.channels.find(channels)
    names = [
        each.name for row, each in enumerate(channels) if each.type == "eeg" and not table[row] and row not in kept
    ]
    if not (names and any(table)):
        return None
    return f"its signal file has EEG that channels.tsv does not list, and that is not kept: {join_truncated(names)}"


def _choose_rate(plan: RecordingPlan, file: SignalFile, rows: list[int]) -> float:
    """Return the rate of the fastest channel to be read, unless the sidecar gives that of a faster one in the file."""
    rates = file.rates
    stated = plan.recording.stated("SamplingFrequency")
    return max([rates[row] for row in rows] + [rate for rate in rates if stated and _is_same_rate(stated, rate)])


def _is_same_rate(stated: float, rate: float) -> bool:
    return abs(stated / rate - 1) <= _SFREQ_TOLERANCE


def _sidecar_mismatch(plan: RecordingPlan, file: SignalFile, length: float) -> str | None:
    """Return a note if the sidecar and the signal file disagree on the sampling rate or the duration."""
    stated_sfreq = plan.recording.stated("SamplingFrequency")
    if stated_sfreq and not any(_is_same_rate(stated_sfreq, rate) for rate in file.rates):
        return f"its sidecar says {stated_sfreq:g} Hz; the signal file's {file.rate:g} Hz was used"
    # Planning reports a file that is longer than stated, if it has read the header. A shorter one may be truncated.
    stated = plan.recording.stated("RecordingDuration") or length
    pauses = sum(pause.seconds for pause in file.reader.pauses)
    is_unreported = stated > length or abs(plan.timeline.length - length) > 1
    if is_unreported and min(abs(stated - file.reader.length - each) for each in (0, pauses)) > 1:
        return f"its signal lasts {length:.1f} s where its sidecar says {stated:g} s; the signal file's length was used"
    return None
