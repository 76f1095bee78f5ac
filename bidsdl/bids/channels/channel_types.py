"""Decides which channels are EEG. Many exporters type all or none as EEG, so names and positions count too."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping

from bidsdl.bids.tables.table import Row
from bidsdl.core.formatting import join_truncated
from bidsdl.montage import standard
from bidsdl.montage.names import derivation, is_bipolar, mentions_electrode, series_members, stray_derivations

_START, _END = "(?<![a-z])", "(?![a-z])"
_SPARE_INPUT = rf"{_START}(exg|(ex|bip|dif) ?[0-9])"
"""An amplifier's inputs for any signal. They are EEG only if nothing else is, as on an OpenBCI board."""
_NAME_PATTERNS = {
    "eog": rf"eog|{_START}([lr]?[vh]eo[lrud]?|[lr]oc[lrud]?|[lr]?eyes?|canthus|[lr][is]o){_END}|^(io|[ils]o[12])$",
    "ecg": rf"e[ck]g|{_START}heart",
    "emg": rf"emg|{_START}(chin|subment|tibia|masseter|[bt]r?iceps|muscle|[lr]?legs?{_END})|^[lr]at{_END}",
    "trig": rf"\$|^sti[ m_0-9]|{_START}(status|trig(?!em)|mark|event|sync|digital|annotation|(trg|ttl|mk|stim){_END})",
    "misc": "|".join(
        [
            _SPARE_INPUT,
            r"^(erg(o| ?[0-9])|temp(?!or|[\W_]*(l|r|left|right)$)|acc(?!umb)|[xyz]$|[xyz]_dir|\W+[0-9]?$)",
            # Breathing, blood and skin
            rf"{_START}(resp|breath|airflow|nasal|cannula|thor|abd|chest|therm|snor|plet|pulse|oxi|oxy|pressure)",
            rf"{_START}(air|ox|h\.r|flow|ther|can|s[ap]o2|osat|sat|(et)?co2|cpap|ppg|bvp|hr|ibi|gsr|eda|scr|scl){_END}",
            # Stimuli and movement
            rf"{_START}(phot|foto|audio|sound|light|micro?phone|gyro|accel|posit|pupil|gaze|force)",
            rf"{_START}(mic|lux|pos|body){_END}",
            # The amplifier's other inputs and its own data
            rf"{_START}(aux|misc|analog|dc ?[0-9]|batt|timestamp|counter|packet|sample|impedance|quality|bursts|suppr)",
            rf"{_START}(adc|ain|cq|interpolated|time|gnd|ground|empty|unused|other){_END}",
        ]
    ),
}
"""For each channel type other than EEG, the names that imply it."""
_DESCRIPTION_PATTERNS = {
    "eog": r"eog\b|oculo|canthus|\beye\b",
    "ecg": r"\be[ck]g\b|cardio",
    "emg": r"\bemg\b|myogra",
    "trig": r"trigger|marker",
}
_NOT_A_VOLTAGE = re.compile(r"%|bpm|hz|mmhg|cmh2o|k?pa|(°|deg ?)[cf]?|celsius|[mμu]?s|m?g|m/s.*|l/.*|k?ohms?|db|lux")
_OTHER_BRAIN_SIGNAL = re.compile(r"ecog|seeg|ieeg|dbs|lfp|meg|nirs")
_PLACE_ON_HEAD = re.compile(
    r"front|tempor|pariet|occip|central|cereb|vertex|mastoid|forehead|scalp|nasion|^nose$|^e[lr][a-z]1?$|"
    rf"{_START}(eeg|v?ref|ear|nas|nz){_END}"
)
_ELECTRODE_LABEL = re.compile(r"(?!x)[a-z]{0,3}([0-9]+[a-z]?|z)")
_TYPE_SYNONYMS = {"veog": "eog", "heog": "eog", "ekg": "ecg", "stim": "trig", "ref": "eeg", "scalp": "eeg"}
_NO_TYPE = ("", "unknown", "undefined", "unspecified", "none", "null", "na")
_MAX_LISTED = 16


def normalize_word(cell: str) -> str:
    """Return a cell in lower case, without spaces or punctuation."""
    return re.sub(r"\W", "", unicodedata.normalize("NFKC", cell).casefold())


def _implied_type(name: str) -> str | None:
    """Return the type other than EEG that a name implies, if any."""
    if standard.standard_site(name):
        return None
    key = standard.name_key(name)
    in_words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", standard.strip_decoration(name)).casefold()
    matches = (kind for kind, each in _NAME_PATTERNS.items() if re.search(each, key) or re.search(each, in_words))
    return next(matches, None)


class ChannelTypes:
    """The types of a recording's channels.

    They are settled in two steps, because the cap is identified from the channels that may be EEG. The constructor goes
    by stated types and names, and `set_aside_unknown` then goes by the cap.
    """

    def __init__(self, rows: Mapping[str, Row], file_types: Mapping[str, str]) -> None:
        """Take each channel's row of channels.tsv, empty if it has none, and any types that the signal file stores."""
        self._rows = rows
        stated = {name: normalize_word(row.get("type", "")) for name, row in rows.items()}
        self._table_has_eeg = "eeg" in stated.values()
        no_type = _NO_TYPE if self._table_has_eeg else (*_NO_TYPE, *_placeholder_types(list(stated.values())))
        stated = {name: file_types.get(name, "") if kind in no_type else kind for name, kind in stated.items()}
        self._stated = {name: _TYPE_SYNONYMS.get(kind, kind) for name, kind in stated.items()}

        candidates = [name for name, kind in self._stated.items() if kind in ("", "eeg")]
        self._by_name = _set_aside_by_name(candidates)
        self._by_row = _set_aside_by_row({name: rows[name] for name in candidates if name not in self._by_name})
        self.types = self._stated | dict.fromkeys(candidates, "eeg") | self._by_name | self._by_row
        """The type of each channel, by name."""
        self._derivations = stray_derivations(self.eeg())
        self.types |= dict.fromkeys(self._derivations, "misc")
        self._unknown: list[str] = []

    def eeg(self) -> list[str]:
        """Return the names of the EEG channels."""
        return [name for name, kind in self.types.items() if kind == "eeg"]

    def set_aside_unknown(self, placed: Collection[str]) -> None:
        """Set aside the channels that nothing shows to be EEG, given those whose place on the head is known."""
        eeg = self.eeg()
        # X1, X2 and so on are the spare inputs of clinical amplifiers.
        series = {name for name in series_members(eeg) if not re.fullmatch(r"x[0-9]+", standard.name_key(name))}
        derivations = filter(mentions_electrode if is_bipolar(eeg) else derivation, eeg)
        known = {*placed, *series, *derivations, *filter(_names_place_on_head, eeg)}
        units = Counter(self._unit(name) for name in eeg if name in known)
        for name in eeg:
            is_left_out = self._table_has_eeg and not self._rows[name] and not self._stated[name]
            # In a sleep recording, a few placed electrodes may be outnumbered by sensors that are named in words.
            stands_out = len(known) > len(eeg) / 2 or (len(placed) > 1 and not _is_electrode_label(name))
            is_doubtful = name not in known and stands_out and not self._is_type_credible(name, units)
            if name not in placed and (is_left_out or is_doubtful):
                self.types[name] = "misc"
                self._unknown.append(name)

    def _unit(self, name: str) -> str:
        return re.sub(r"^(μ|micro)", "u", self._rows[name].get("units", "").casefold())

    def _is_type_credible(self, name: str, eeg_units: Counter[str]) -> bool:
        """Return whether a channel is typed EEG, and nothing suggests that this is only an exporter's default."""
        if self._stated[name] != "eeg" or self._unit(name) not in eeg_units:
            return False
        if any(self._stated[other] == "eeg" for other in self._by_name) or name.upper().startswith("POL "):
            return False
        tells_types_apart = bool(set(self._stated.values()) - {"", "eeg", "trig"})
        return tells_types_apart or _is_electrode_label(name)

    def notes(self) -> list[str]:
        """Return a note for each reason why channels that could be taken for EEG were set aside."""
        has_sites = any(map(standard.standard_site, self.eeg()))
        at_sites = [
            name for name, kind in self._stated.items() if kind not in ("", "eeg") and standard.standard_site(name)
        ]
        # A BDF file always has a status channel, which most tables leave out.
        by_name = [name for name in self._by_name if self._stated[name] or standard.name_key(name) != "status"]
        reasons = {
            "their names are not those of EEG": by_name,
            "their units or descriptions are not those of EEG": list(self._by_row),
            "channels.tsv gives them another type, although they have standard names": at_sites if has_sites else [],
            "their reference is not that of the other EEG channels": self._derivations,
            "nothing shows that they are EEG, such as a standard name or a position": self._unknown,
        }
        return [
            f"channels were set aside because {reason}: {join_truncated(names, _MAX_LISTED)}"
            for reason, names in reasons.items()
            if names
        ]


def _placeholder_types(stated: list[str]) -> list[str]:
    """Return the types that say nothing in a table without any EEG: MISC, OTHER, and a word that most channels have."""
    common = [kind for kind, count in Counter(stated).items() if count > len(stated) / 2]
    return [
        "misc",
        "other",
        *(kind for kind in common if not (_implied_type(kind) or _OTHER_BRAIN_SIGNAL.search(kind))),
    ]


def _set_aside_by_row(rows: Mapping[str, Row]) -> dict[str, str]:
    """Return the type of each channel without a standard name whose unit or description shows that it is not EEG."""
    implied = {}
    for name, row in rows.items():
        description = row.get("description", "").casefold()
        if standard.standard_site(name) or re.search(r"eeg|encephalo", description):
            continue
        if kind := next((kind for kind, each in _DESCRIPTION_PATTERNS.items() if re.search(each, description)), None):
            implied[name] = kind
        elif _NOT_A_VOLTAGE.fullmatch(row.get("units", "").casefold()):
            implied[name] = "misc"
    # What holds for most channels describes the whole table.
    return implied if len(implied) < len(rows) / 2 else {}


def _is_electrode_label(name: str) -> bool:
    return bool(_ELECTRODE_LABEL.fullmatch(standard.name_key(name)))


def _names_place_on_head(name: str) -> bool:
    return bool(_PLACE_ON_HEAD.search(standard.name_key(name)))


def _set_aside_by_name(names: list[str]) -> dict[str, str]:
    """Return the type of each channel whose name implies that it is not EEG."""
    implied = {name: kind for name in names if (kind := _implied_type(name))}
    rest = [name for name in names if name not in implied]

    # In sleep recordings, E1 and E2 are the electrodes beside the eyes.
    numbered = [name for name in rest if re.match(r"e[0-9]", standard.name_key(name))]
    eyes = [name for name in numbered if re.match(r"e[12](?![0-9])", standard.name_key(name))]
    if eyes == numbered and any(mentions_electrode(name) for name in rest if name not in eyes):
        implied |= dict.fromkeys(eyes, "eog")

    if series_members(rest) or any(mentions_electrode(name) or _names_place_on_head(name) for name in rest):
        return implied
    return {
        name: kind
        for name, kind in implied.items()
        if kind != "misc" or not (re.search(_SPARE_INPUT, standard.name_key(name)) or mentions_electrode(name))
    }
