"""What the values of one column are taken to mean. A value that is not listed with tags must get none."""

import pytest

from bidsdl.hed.inference.labels import Label, read_labels
from bidsdl.hed.inference.words import Context, split_words

CLOSED, OPEN = "Eyes-closed", "Eyes-open"
STANDARD = "Non-target Expected"
N1, N2, N3, REM = (f"Sleep-stage-{stage} Asleep" for stage in ("N1", "N2", "N3", "REM"))


def check(expected, column="value", task="game", prose="", levels=None):
    labels = [Label(value, (levels or {}).get(value, "")) for value in expected]
    is_entity = column in ("task", "session", "acquisition")
    readings = read_labels(labels, Context(split_words(column), split_words(task), prose, is_entity))
    found = {
        label.value: " ".join(
            tag for by_label in readings.values() if label in by_label for tag in by_label[label].tags
        )
        for label in labels
    }
    assert found == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("preRest_eyesclosed2", "pre rest eyes closed 2"),
        ("RESTINGSTATEEYESOPEN", "resting state eyes open"),
        ("ICAeyesclose", "ica eyes close"),
        ("restEEG", "rest eeg"),
        ("yeux fermés", "yeux fermes"),
        ("lefthand", "left hand"),
        ("don't", "do not"),
        ("interest forest restart", "interest forest restart"),
    ],
)
def test_words_are_split_as_people_join_them(text, words):
    assert split_words(text) == tuple(words.split())


@pytest.mark.parametrize(
    "value",
    ["eyesclosed", "EyesClosed", "EYES_CLOSED", "closed-eyes", "eyeclose2", "Comment/Eyes shut", "Close your eyes",
     "Eyes Closed: Every 2 s", "eyes_closed_start", "Augen zu", "OJOS CERRADOS", "occhi chiusi"],
)  # fmt: skip
def test_closed_eyes_need_no_support_when_spelled_out(value):
    check({value: CLOSED})


@pytest.mark.parametrize(
    "value",
    ["not eyes closed", "eyes_not_closed", "noneyesclosed", "don't close your eyes", "eyes_closed_end",
     "EyesClosedOffset", "stop eyes closed", "instruction_eyes_closed", "cue: close eyes", "ready_eyesclosed",
     "eyes open/closed", "eyesopenclosed", "EOEC", "eyes closed then open", "before eyes closed", "left eye closed",
     "face_eyes_closed", "eye movement", "eyeopener", "closed loop", "rating eyes closed", "forest", "arrest",
     "rest_end", "rest of block", "MIvsRest", "no rest", "instruct_rest", "Sleep onset", "foot", "left", "N2", "rem"],
)  # fmt: skip
def test_a_name_that_only_mentions_a_state_gets_no_tag(value):
    check({value: ""}, prose="The subjects had their eyes closed, and then their eyes open.")


def test_an_abbreviation_needs_its_opposite_or_its_long_form():
    check({"EC": CLOSED, "EO": OPEN})
    check({"lab_EC1": CLOSED, "lab_EO2": OPEN})
    check({"EC": "", "game": ""})
    check({"eyesC": CLOSED, "eyes_O": OPEN})
    check({"REC": CLOSED, "REO": OPEN})
    check({"rec": "", "eyes open rec": OPEN}, prose="They sat with their eyes closed.")
    check({"left_EC": "", "right_EO": ""})
    check({"EC": CLOSED}, prose="They sat with their eyes closed.")
    check({"EC": ""}, prose="They sat with their eyes open.")
    check({"resteyesc": f"{CLOSED} Rest"}, column="task", prose="Closed-eyes EEG")
    check({"resteyesc": "Rest"}, column="task")


def test_an_abbreviation_that_is_defined_otherwise_gets_no_tag():
    check({"EC": ""}, column="session", prose="Elderly controls (EC) sat with their eyes closed.")
    check({"EC": CLOSED}, column="session", prose="They sat with eyes closed (EC).")
    check({"EC": "", "EO": ""}, levels={"EC": "Error of commission", "EO": "Error of omission"})


def test_open_and_closed_are_about_the_eyes_only_at_rest_or_in_a_column_of_the_eyes():
    check({"open": "", "closed": ""}, task="grasping")
    check({"open": OPEN, "closed": CLOSED}, task="restingstate")
    check({"baselineOpen;runNo:1": OPEN, "baselineClosed;runNo:1": CLOSED})
    check({"closed": CLOSED}, column="eye_state")
    check({"door open": "", "door closed": ""}, task="rest")


def test_a_spoken_request_starts_a_state_only_if_nothing_else_marks_it():
    check({"instructed_toCloseEyes": CLOSED, "instructed_toOpenEyes": OPEN})
    check({"instructed_toCloseEyes": ""})
    check({"asked to close eyes": "", "asked to open eyes": "", "eyes closed": CLOSED, "eyes open": OPEN})


@pytest.mark.parametrize(
    ("description", "tags"),
    [
        ("Eyes-closed condition start", CLOSED),
        ("The subject closed their eyes.", CLOSED),
        ("Eyes closed: two minutes in the dark", CLOSED),
        ("Resting baseline (eyes open)", f"{OPEN} Rest"),
        ("End of the eyes-closed condition", ""),
        ("Eyes closed: end", ""),
        ("Eyes closed, and then eyes open", ""),
        ("Instruction to close the eyes", ""),
        ("Target tone", "Target"),
        ("Target tone, when it ends", ""),
        ("Tone played with eyes closed", ""),
        ("Tone, while the eyes are closed", ""),
    ],
)
def test_a_description_counts_if_its_first_clause_is_the_state(description, tags):
    check({"7": tags}, levels={"7": description})


@pytest.mark.parametrize("description", ["Eyes open", "Instruction screen", "End of the block"])
def test_a_value_that_its_description_contradicts_gets_no_tag(description):
    check({"eyes_closed": ""}, levels={"eyes_closed": description})


def test_a_session_is_rest_only_if_it_is_a_resting_state():
    check({"rest": "", "RestingState": "Rest"}, column="session")
    check({"rest2": "Rest", "PostResting": "Rest", "rsEEG": "Rest", "tmsrest": "", "sleep": ""}, column="task")


def test_a_word_in_a_long_list_of_stimuli_is_not_a_condition():
    words = [first + second for first in "bcdfghj" for second in ("at", "ot", "ut", "it", "et", "yt")]
    check(dict.fromkeys([*words, "rest"], ""))
    check({f"rest_{number}": "Rest" for number in range(50)})


def test_sleep_stages_in_their_usual_spellings():
    check({"W": "Awake", "N1": N1, "N2": N2, "N3": N3, "R": REM, "?": ""})
    check({"Sleep stage W": "Awake", "Sleep stage 1": N1, "Sleep stage 4": N3, "Sleep stage R": REM, "Arousal": ""})
    check({"wake": "Awake", "NREM2": N2, "SWS": N3, "REM": REM, "REM density": "", "NREM": "", "non-REM": ""})
    check({"S1": N1, "S2": N2}, column="sleep_stage")
    check({"1": "Awake", "2": REM, "3": N1, "4": ""}, levels={"1": "Wake", "2": "REM", "3": "N1", "4": "Artefact"})


def test_names_that_only_look_like_sleep_stages():
    check({"N1": "", "N2": "", "N3": ""}, task="nback")
    check({"rem": "", "know": "", "W": ""})
    check({"stage 1": "", "stage 2": ""}, column="stage")
    check({"S  1": "", "S  2": "", "R": ""}, task="sleep")
    check({"0": "", "1": "", "2": ""}, column="stage", task="sleep")
    check({"Stage 0": "Awake", "Stage 1": N1, "Stage 4": ""}, task="sleep")


def test_the_roles_of_stimuli():
    check({"target": "Target", "non-target": "Non-target", "NonTarget2": "Non-target", "nontarget": "Non-target"})
    check({"Standard Tone": STANDARD, "Target Tone": "Target", "Novel Tone": "Novel"})
    check({"std": STANDARD, "red/deviant": "Oddball", "oddball_with_response": "Oddball"})
    check({"ODDBALL STANDARD": STANDARD, "ODDBALL RARE": "Oddball", "ODDBALL START": "", "ODDBALL DONE": ""})
    check({"0": "Non-target", "1": "Target"}, column="is_target")
    check({"0": "Non-target", "1": "Target"}, levels={"0": "stimulus is not a target", "1": "stimulus is a target"})


def test_names_that_only_look_like_the_roles_of_stimuli():
    check({"target_left": "", "target_right": ""})
    check({"standard": "", "modified": ""})
    check({"novel": "", "familiar": ""})
    check({"frequent word": "", "rare word": ""})
    check({"0": "", "1": "", "2": ""}, column="is_target")
    others = ["target_response", "target offset", "no target", "cue_target", "standard after deviant", "target hit"]
    check({"target": "Target", "standard": STANDARD} | dict.fromkeys(others, ""))


def test_imagined_and_real_movements():
    check({"imagine_left_hand": "Left Hand Imagined-action", "real right fist": "Right Hand Move"})
    check({"left": "Left Imagined-action", "right": "Right Imagined-action", "feet": "Foot Imagined-action"},
          task="motorimagery")  # fmt: skip
    check({"left_hand": "Left Hand", "right_hand": "Right Hand", "feet": "Foot"})
    check({"left hand": "Left Hand", "right hand imagery": "Right Hand Imagined-action"}, task="motorimagery")
    check({"left hand movement": "Left Hand Move", "right hand movement": "Right Hand Move"}, task="motorexecution")
    check({"MI": "Imagined-action"}, prose="A study of motor imagery.")


def test_names_that_only_look_like_movements():
    check({"left": "", "right": "", "MI": ""})
    check({"left": "", "right": ""}, task="visualimagery")
    check({"left": "", "right": ""}, task="motorImageryAndExecution")
    check({"hand": "", "foot": "", "face": ""})
    check({"left foot strike": "", "right foot strike": ""})
    check({"left hand end": "", "cue right hand": "", "response left": "", "left and right": ""}, task="motorimagery")
