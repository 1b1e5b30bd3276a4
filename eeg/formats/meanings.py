"""What the text of an annotation means, and the rules with which a user settles it.

No list of words is complete, so a reading that rests on a word that is not known here is marked as doubtful.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache

from ...core.errors import InputError, unknown

SEIZURE = "seizure"
ONSET = "onset"
END = "end"
OTHER = "other"
MEANINGS = (SEIZURE, ONSET, END, OTHER)
MAX_TEXT = 500
"""Only so many characters of a text are read."""

Annotations = str | Iterable[str] | Mapping[str, str] | None
"""Rules as `TEXT=MEANING`, or a mapping from texts to meanings."""


def _any_of(words: str) -> str:
    return f"(?:{'|'.join(words.split())})"


def any_word(words: str) -> re.Pattern[str]:
    return re.compile(rf"\b{_any_of(words)}\b")


_NAMES = _any_of(
    r"seizures? szs? seiz (?:fn|gn|sp|cp|ab|tn|cn|tc|at|my)sz ictal f?[bg]tcs? status\sepilepticus crisis? crises? "
    r"\w*anf(?:a|ae)lle? anfald \w*aanval(?:len)? napad convulsi(?:on|ons|one|oni) convulsao nobet \w*kohtaus "
    r"приступ припадок \w*(?:发作|發作|発作|발작)\w*"
)
_QUALITIES = (
    "focal generali[sz]ed general partial simple complex secondar(?:y|ily) bilateral unilateral tonic clonic atonic "
    "myoclonic absences? a?typical (?:hyper|hypo|non)?motor hyperkinetic automatisms? (?:un)?aware(?:ness)? impaired "
    "(?:non)?convulsive subclinical epileptic epileptique epile[pt]ti[cs]\\w+ "
    "spasms? aura tonic\\w+ unknown unclassified "
    "fias? fas? fbtc btc cps sps grand petit mal gelastic autonomic sensory foc gen ia nm um uo temporal frontal "
    "parietal occipital lobe"
)
_FILLERS = (
    "a an the of to at in on and from de du la le di van des event activity pattern type comment annotation "
    "stimulus mark(?:er)? eeg ieeg ecog seeg electrographic(?:al(?:ly)?)? electric(?:al)? electroclinical electro "
    "clinical definite clear confirmed obvious evident true real further more new other any first second third "
    "earliest unequivocal left right brief short long major minor habitual nocturnal lead number nr num time status"
)
_ONSETS = "onset starts? started starting begins? beginning began debut beginn anfang inicio inizio"
_ENDS = "ends? ended offset stops? stopped terminat(?:es|ed|ion) cessation ceases finish(?:ed|es)? fin fine ende einde"
_HEDGES = "poss possibl[ey] prob probabl[ey] suspected suspicious suspect maybe likely questionable uncertain unsure"
_CLASSES = (
    r"(?:pre|post|inter|peri|non)\s?(?:ictal|ictale|iktal|seizures?|sz|seiz) bckg bkg background baseline "
    r"(?:seizure|sz)\s?free"
)

_SEIZURE = re.compile(rf"\b{_NAMES}\b")
_RUN_ON = re.compile(rf"\b({_NAMES})s?(?=\d|onset|start|end|offset|beginn)")
"""A seizure's name that runs into the next word, as in `sz1` and `seizureonset`."""
_QUALITY = any_word(_QUALITIES)
_KNOWN = re.compile(_any_of(f"{_NAMES} {_QUALITIES} {_FILLERS} {_ONSETS} {_ENDS} {_HEDGES} over off non"))
_ONSET = any_word(_ONSETS)
_END = re.compile(rf"\b{_any_of(_ENDS)}\b|\b(?:over|off)[\d\s]*$")
_HEDGE = any_word(_HEDGES)
_CLASS = any_word(_CLASSES)
_BESIDE = re.compile(rf"\b(?:before|after|between|since|prior to) (?:\w+ )?{_NAMES}\b")
_MIMIC = any_word(
    r"non\s?epilep\w* not\sepilep\w* nicht\s?epilep\w* no\sepileptica pnes pnea nead nesz psychogen\w* "
    r"pseudo\s?(?:seizures?|sz|crises?) dissociative functional"
)
_NO = _any_of(
    r"no not never without denies denied neg negative false kein\w* nicht ohne pas sans aucune? "
    "sin sem nao nessuna? geen нет без"
)
_DENIED = re.compile(
    rf"\b{_NO} ((?:\w+ ){{0,4}}?){_NAMES}\b|\bnon (?:eeg |electrographic )?{_NAMES}\b|[无無非没未]"
)
_RETRACTED = re.compile(
    r"\b(?:ruled? out|r o|unlikely|excluded|rejected|false (?:alarm|positive|detection)|not (?:confirmed|seen|"
    r"observed|present|detected)|(?:no|without) (?:\w+ )?(?:eeg|electrographic|ictal) (?:changes?|correlates?))\b"
    rf"|\b{_NAMES} (?:no|none|false|absent|negative)$"
)
_TOPICS = _any_of(
    "like button detection detector alarm alert medications? meds? drugs? anti precautions? history hx zone risk "
    "threshold test(?:ing)? diary protocol monitoring spect prophylaxis"
)
_ABOUT = re.compile(rf"\b{_TOPICS} (?:\w+ )?{_NAMES}\b|\b{_NAMES} (?:onset |event )?{_TOPICS}\b")
_HINT = re.compile(
    r"epilep|seiz|siez|seez|sezi|convuls|ictus|iktal|anfall|krampf|"
    + any_word(
        r"tonic clonic myoclon\w* absences? spasms? aura fit attack episode spell insult fias? cps sps"
    ).pattern
)
_CLAUSE_BREAK = re.compile(r"(?i)[,;(]|[.:] | - |\b(?:with|but|then|followed by|avec|mit|con)\b")
_UNSURE = "it is not sure of itself"
_HARMLESS = any_word(
    r"impd impedances? sleep\w* asleep awake wake drowsy rem nrem arousal eyes? blinks? photic hv hyperventilation "
    r"artifacts? artefacts? artf noise bad boundary edge movement muscle chew\w* calibration montage segment "
    r"record(?:ing)? rec stimulus response trial rest normal healthy control spikes? slowing lights?"
)


@dataclass(frozen=True)
class Sense:
    """`doubt` says why `meaning` may be wrong.

    A `bare` onset or end does not say of what. A `wordy` text says more than that there is a seizure, as a note
    made during one does. A text is not `known` if none of its words is. A clinical or unsure mark `yields` to another.
    A text `denies` a seizure if it says that there was none. `doubts_a_word` tells that the doubt is only over a
    word that is not known.
    """

    meaning: str
    doubt: str = ""
    bare: bool = False
    wordy: bool = False
    known: bool = True
    yields: bool = False
    denies: bool = False
    doubts_a_word: bool = False


def words_of(text: str) -> str:
    """In lower case, without accents, and with spaces between words however they were joined."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", text[:MAX_TEXT])  # CamelCase
    decomposed = unicodedata.normalize("NFKD", text.casefold())
    unaccented = "".join(letter for letter in decomposed if not unicodedata.combining(letter))
    text = unicodedata.normalize("NFC", unaccented).replace("_", " ")
    text = _RUN_ON.sub(r"\1 ", text)
    return " ".join(re.findall(r"\w+", text))


def _strange(words: str) -> list[str]:
    """The words that are not known. Initials and the names of electrodes are not words."""
    return [word for word in words.split() if len(word) > 2 and word.isalpha() and not _KNOWN.fullmatch(word)]


def _edge(words: str) -> str:
    """`ONSET` or `END` if the words speak of just one of the two, and otherwise `SEIZURE`."""
    has_onset, has_end = bool(_ONSET.search(words)), bool(_END.search(words))
    if has_onset == has_end:
        return SEIZURE
    return ONSET if has_onset else END


def _is_bare_edge(clause: str) -> bool:
    """Whether a clause has an edge and nothing else. `T3 off` is about an electrode, and `off` about anything."""
    if _strange(clause) or _HARMLESS.search(clause) or re.search(rf"\b{_NO}\b", clause):
        return False
    if "off" in clause.split():
        return bool(re.search("definite|possible|probable|electro|generali", clause))
    return True


def _unnamed(text: str, clause: str, hedged: bool) -> Sense:
    """The sense of a text that does not name a seizure. `clause` is its first."""
    edge = _edge(clause)
    if edge != SEIZURE and _is_bare_edge(clause):
        doubt = "it does not say what " + ("starts" if edge == ONSET else "ends")
        if edge == END or "onset" in clause or _QUALITY.search(clause) or "electro" in clause:
            return Sense(edge, doubt, bare=True, yields=hedged or "clinical" in clause.split())
        return Sense(OTHER, doubt)  # a bare "start" is as likely to be the recording's
    words = words_of(text)
    if _CLASS.search(words) or _BESIDE.search(words):
        return Sense(OTHER)
    if _HINT.search(words):
        return Sense(OTHER, "it may describe one")
    # Nihon Kohden writes time stamps and the state of its ear reference as annotations.
    is_bookkeeping = re.fullmatch(r"\W*|\+[\d.]+|A1\+A2 O\w+", text)
    return Sense(OTHER, known=bool(_HARMLESS.search(words) or is_bookkeeping))


def _denial(clause: str, hedged: bool) -> Sense:
    """The sense of a text that denies each seizure that it names. `clause` is the first to name one."""
    # "No clinical seizure" leaves room for one in the EEG, and "no response in seizure" denies none.
    between = " ".join(denial[1] or "" for denial in _DENIED.finditer(clause))
    qualified = _strange(between) or re.search("clinical|motor|convulsive", between)
    if hedged or qualified or not clause.isascii():
        return Sense(OTHER, "it is not clear what it denies", denies=True)
    return Sense(OTHER, denies=True)


def _affirmation(clause: str, clauses: Sequence[str], hedged: bool) -> Sense:
    """The sense of a text of these `clauses`, of which `clause` says that there is a seizure."""
    others = [other for other in clauses if other != clause]
    strange = _strange(clause)
    doubts_a_word = False
    if hedged:
        doubt = _UNSURE
    elif any(re.search(rf"\b({_NO}|arti?e?fact)\b", other) for other in others):
        doubt = "it also denies something"
    elif strange:
        doubt = f"the word {strange[0]!r} is not known"
        doubts_a_word = True
    else:
        doubt = ""
    # In "Seizure: end" the edge is a clause of its own.
    lone_edges = [other for other in others if _edge(other) != SEIZURE and len(other.split()) == 1]
    meaning = _edge(" ".join([clause, *lone_edges]))
    several_clauses = sum(1 for part in clauses if part) > 1
    wordy = bool(strange or re.search(r"\bgenerali[sz]", clause) or several_clauses)
    return Sense(
        meaning, doubt, wordy=wordy, yields="clinical" in clause.split(), doubts_a_word=doubts_a_word
    )


@lru_cache(maxsize=8192)
def sense(text: str) -> Sense:
    """What a text most likely means: `sz_foc_ia` and `Crise` are seizures, and `no EEG seizure` is not."""
    words = words_of(text)
    if re.match(r"sz (foc|gen|uo)\b", words) and _edge(words) == SEIZURE:  # SzCORE's vocabulary
        return Sense(SEIZURE)
    clauses = [words_of(piece) for piece in _CLAUSE_BREAK.split(text[:MAX_TEXT])]
    hedged = "?" in text or bool(_HEDGE.search(words))
    # "Post-ictal" and "before the seizure" name a time, and no seizure.
    without_times = [_CLASS.sub("", _BESIDE.sub("", clause)) for clause in clauses]
    naming = [clause for clause in without_times if _SEIZURE.search(clause)]
    if _MIMIC.search(words):
        return Sense(OTHER, _UNSURE if hedged or len(naming) > 1 else "", denies=True)
    if not naming:
        return _unnamed(text, clauses[0], hedged)
    affirming = [clause for clause in naming if not _DENIED.search(clause)]
    if not affirming:
        return _denial(naming[0], hedged)
    if _RETRACTED.search(words) or re.search(rf"\b{_NAMES}\s*[=:]\s*0$", text.lower()):
        return Sense(OTHER, "it seems to take the seizure back", denies=True)
    if _ABOUT.search(affirming[0]):
        return Sense(OTHER, "it seems only to mention a seizure")
    return _affirmation(affirming[0], clauses, hedged)


def names_class(text: str) -> bool:
    """Whether a text is nothing but the name of a class that is no seizure, such as `interictal` or `no seizure`."""
    words = words_of(text)
    denial = _DENIED.search(words) or _MIMIC.search(words)
    only_denies = denial is not None and not _strange(words.replace(denial[0], ""))
    return only_denies or bool(_CLASS.fullmatch(words))


def names_type(text: str) -> bool:
    """Whether a text is a type of seizure, such as `focal impaired awareness` or `FIA`."""
    words = words_of(text)
    return bool(_QUALITY.search(words)) and not _MIMIC.search(words)


def _key(text: str) -> str:
    return re.sub(r" ?: ?", ":", " ".join(unicodedata.normalize("NFKC", text).casefold().split()))


def split_rule(rule: str) -> tuple[str, str]:
    """The text and the meaning of `TEXT=MEANING`. The text may have equals signs of its own."""
    text, _, meaning = rule.rpartition("=")
    return text.strip(), meaning.strip()


def settled(annotations: Annotations) -> tuple[str, ...]:
    """A user's rules, checked, and each in the form `TEXT=MEANING`."""
    if isinstance(annotations, Mapping):
        annotations = [f"{text}={meaning}" for text, meaning in annotations.items()]
    elif isinstance(annotations, str):
        annotations = [annotations]
    rules = []
    for rule in annotations or ():
        text, meaning = split_rule(str(rule))
        if not text:
            raise InputError(
                f"{rule!r} does not settle an annotation. Write TEXT=MEANING, such as 'Crise=seizure'. The meanings "
                f"are {', '.join(MEANINGS)}."
            )
        if meaning.lower() not in MEANINGS:
            raise unknown(f"meaning for {text!r} named", meaning, MEANINGS)
        rules.append(f"{text}={meaning.lower()}")
    return tuple(rules)


class Vocabulary:
    """The meanings of texts under a user's rules. A `*` in a rule stands for any characters, and the last wins."""

    def __init__(self, annotations: Annotations = ()) -> None:
        self._rules = [split_rule(rule) for rule in settled(annotations)]
        self._matched: set[str] = set()
        self._meanings: dict[tuple[str, ...], str | None] = {}

    def ruled(self, *spellings: str) -> str | None:
        """The meaning that the user gave to any of these spellings of one text."""
        if spellings not in self._meanings:
            self._meanings[spellings] = None
            for text, meaning in self._rules:
                pattern = re.sub(r"([?\[])", r"[\1]", _key(text))  # so that only * is special
                if any(fnmatchcase(_key(spelling), pattern) for spelling in spellings):
                    self._matched.add(text)
                    self._meanings[spellings] = meaning
        return self._meanings[spellings]

    def sense(self, text: str) -> Sense:
        meaning = self.ruled(text)
        return Sense(meaning) if meaning else sense(text)

    def _likeliest(self, spellings: Sequence[str]) -> str:
        for text in spellings:
            if self.ruled(text):
                return text
        for text in spellings:
            if sense(text).meaning != OTHER and not _strange(words_of(text)):
                return text
        return spellings[0]

    def spelling(self, spellings: Sequence[str]) -> str:
        """Of what a text in a legacy code page may say, the first that has a rule or known words."""
        if not spellings:
            return ""
        text = spellings[0] if len(spellings) == 1 else self._likeliest(spellings)
        return unicodedata.normalize("NFC", text)

    def unmatched(self) -> list[str]:
        """The texts of the rules that have met no annotation."""
        return [text for text, _ in self._rules if text not in self._matched]
