"""A store's methods paragraph, from its manifest."""

from collections import Counter
from statistics import median
from typing import Any

from bidsdl.core.formatting import pluralize
from bidsdl.store.manifest import Manifest

_WORKS = {
    "Bigdely-Shamlo et al., 2015": "Bigdely-Shamlo, N., Mullen, T., Kothe, C., Su, K.-M., and Robbins, K. A. (2015). "
    "The PREP pipeline: standardized preprocessing for large-scale EEG analysis. Frontiers in Neuroinformatics, 9, 16. "
    "doi:10.3389/fninf.2015.00016",
    "Gramfort et al., 2013": "Gramfort, A., et al. (2013). MEG and EEG data analysis with MNE-Python. Frontiers in "
    "Neuroscience, 7, 267. doi:10.3389/fnins.2013.00267",
    "Mullen et al., 2015": "Mullen, T. R., et al. (2015). Real-time neuroimaging and cognitive monitoring using "
    "wearable dry EEG. IEEE Transactions on Biomedical Engineering, 62(11), 2553–2567. doi:10.1109/TBME.2015.2481482",
    "Pernet et al., 2019": "Pernet, C. R., et al. (2019). EEG-BIDS, an extension to the brain imaging data structure "
    "for electroencephalography. Scientific Data, 6, 103. doi:10.1038/s41597-019-0104-8",
    "Perrin et al., 1989": "Perrin, F., Pernier, J., Bertrand, O., and Echallier, J. F. (1989). Spherical splines for "
    "scalp potential and current density mapping. Electroencephalography and Clinical Neurophysiology, 72(2), 184–187. "
    "doi:10.1016/0013-4694(89)90180-6",
    "Robbins et al., 2021": "Robbins, K., Truong, D., Appelhoff, S., Delorme, A., and Makeig, S. (2021). Capturing the "
    "nature of events and event context using hierarchical event descriptors (HED). NeuroImage, 245, 118766. "
    "doi:10.1016/j.neuroimage.2021.118766",
}


def methods(summary: dict[str, Any], manifest: Manifest) -> tuple[str, list[str]]:
    """Return the paragraph, and the works that it cites. `summary` is that of `info`."""
    made = f"bidsdl {manifest.versions.get('bidsdl', '')}".strip()
    if steps := manifest.pipeline.get("steps"):
        sentences = [_source(manifest, made), _selection(manifest)]
        sentences += [_step(name, options, manifest) for name, options in steps.items()]
    else:
        sentences = [f"The epochs of “{manifest.source.get('name') or 'this store'}” were made with {made}."]
    paragraph = " ".join(filter(None, [*sentences, _outcome(summary, manifest)]))
    return paragraph, [work for citation, work in _WORKS.items() if citation in paragraph]


def _joined(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _source(manifest: Manifest, made: str) -> str:
    source = manifest.source
    about = "; ".join(str(source[name]) for name in ("doi", "license") if source.get(name))
    name = f"“{source.get('name') or source.get('folder')}”" + f" ({about})" * bool(about)
    return f"The EEG-BIDS dataset (Pernet et al., 2019) {name} was processed with {made}."


def _selection(manifest: Manifest) -> str:
    chosen, queries = manifest.selection, [f"“{each['query']}”" for each in manifest.selection.get("hed", ())]
    ways = [f"by the HED (Robbins et al., 2021) quer{'ies' if queries[1:] else 'y'} {_joined(queries)}"] * bool(queries)
    ways += [f"within the spans of “{chosen.get('during')}”"] * bool(chosen.get("during"))
    ways += [f"where {_joined(chosen.get('where') or [])}"] * bool(chosen.get("where"))
    sentences = [f"Data were selected {', '.join(ways)}."] * bool(ways)
    if chosen.get("label") or not queries:
        sentences.append(f"Labels were the values of “{chosen.get('label') or 'task'}”.")
    for annotation in manifest.source.get("annotations", ()) if queries else ():
        labels = f", which is {annotation['labels']}" * bool(annotation["labels"])
        sentences.append(f"HED tags were added from {annotation['file']}{labels}.")
    return " ".join(sentences)


def _step(name: str, options: dict[str, Any], manifest: Manifest) -> str:
    outcomes = [outcome for outcome in manifest.recordings if outcome.epochs]

    def typical(values: list[Any], form: str) -> str:
        low, middle, high = (format(pick(values), form) for pick in (min, median, max))
        return f"median {middle} for a recording, range {low} to {high}"

    match name:
        case "scale":
            return "Values were multiplied by {factor:g}.".format(**options)
        case "baseline":
            return "Each channel's mean was subtracted."
        case "filter":
            edges = [
                f"{kind}-pass filtered at {options[f'{kind}pass']:g} Hz"
                for kind in ("high", "low")
                if options[f"{kind}pass"]
            ]
            design = "with MNE-Python's zero-phase FIR design (Gramfort et al., 2013)"
            return f"The continuous signal was {_joined(edges)}, {design}." * bool(edges)
        case "resample":
            return "It was resampled to {rate:g} Hz.".format(**options)
        case "notch":
            below = [f"{each:g}" for each in options["frequencies"]]
            return f"A notch filter was applied at {_joined(below)} Hz, where that lay below the Nyquist frequency."
        case "bad_channels":
            ransac = (
                ", or correlated under {min_correlation:g} with their RANSAC estimate in over {max_poor:.0%} of 5 s "
                "windows (Bigdely-Shamlo et al., 2015)"
            ) * bool(options["min_correlation"])
            rule = ("were marked so, were flat for over {max_flat:g} s" + ransac).format(**options)
            return f"Channels counted as bad if they {rule}: {typical([len(f.bad_channels) for f in outcomes], 'g')}."
        case "reference":
            used = [_joined(list(names)) for names in Counter(outcome.reference for outcome in outcomes)]
            targets = [
                "the average of the good channels" if each == "average" else f"the mean of {each}" for each in used
            ]
            return f"The signal was re-referenced to {' or '.join(targets)}."
        case "asr":
            shares = [outcome.asr_changed for outcome in outcomes if outcome.asr_changed is not None]
            changed = f"; the share of samples that it changed had a {typical(shares, '.1%')}" if shares else ""
            missed = f" It could not run on {pluralize(len(outcomes) - len(shares), 'recording')}." * (
                len(shares) < len(outcomes)
            )
            method = "Artifact subspace reconstruction (Mullen et al., 2015)"
            return f"{method} was applied with a cutoff of {options['cutoff']:g}{changed}.{missed}"
        case "channels":
            filled = "; bad or absent ones were interpolated by spherical splines (Perrin et al., 1989)"
            names = _joined([channel.name for channel in manifest.channels])
            return f"The channels {names} were kept{filled * any(outcome.filled_channels for outcome in outcomes)}."
        case "epochs":
            return _epochs(options)
        case "reject":
            low = " or under {min_amplitude:g} µV" * bool(options["min_amplitude"])
            return ("Epochs with a peak-to-peak amplitude over {max_amplitude:g} µV" + low + " were rejected.").format(
                **options
            )
    settings = ", ".join(f"{option} = {value}" for option, value in options.items())
    return f"The step “{name}” was applied" + f" ({settings})" * bool(settings) + "."


def _epochs(options: dict[str, Any]) -> str:
    if options["tmin"] is None:
        trimmed = "trimmed by {trim:g} s at each end, and " * bool(options["trim"])
        overlap = "with an overlap of {overlap:g} s" if options["overlap"] else "without overlap"
        return f"Segments were {trimmed}cut into {{length:g}} s epochs {overlap}.".format(**options)
    baseline = ", and their mean from {baseline[0]:g} to {baseline[1]:g} s was subtracted" * bool(options["baseline"])
    return f"Epochs ran from {{tmin:g}} to {{tmax:g}} s after each event{baseline}.".format(**options)


def _outcome(summary: dict[str, Any], manifest: Manifest) -> str:
    statuses = Counter(outcome.status for outcome in manifest.recordings)
    counts = _joined([f"{count:,} “{label}”" for label, count in list(summary["labels"].items())[:12]])
    origin = f" from {pluralize(statuses['converted'], 'recording')} of {pluralize(summary['subjects'], 'subject')}"
    failed = f"; {pluralize(statuses['failed'], 'recording')} could not be processed" * bool(statuses["failed"])
    names = {"train": "training", "val": "validation", "test": "test"}
    splits = _joined([f"{split['epochs']:,} {names[name]}" for name, split in summary["splits"].items()])
    return (
        f"This gave {pluralize(summary['epochs'], 'epoch')}{f' ({counts})' * (1 < len(summary['labels']) <= 12)}"
        f"{origin * bool(statuses)}{failed}. They were split by {manifest.splits.by} into {splits} epochs."
    )
