"""What the text of an annotation means, and the rules with which a user settles it.

No list of words is complete, so a reading that rests on a word that is not known here is marked as doubtful.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from itertools import chain

from ...core.errors import InputError, unknown

SEIZURE, ONSET, END, OTHER = MEANINGS = ("seizure", "onset", "end", "other")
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
_QUALITY = any_word(_QUALITIES)
_KNOWN = re.compile(_any_of(f"{_NAMES} {_QUALITIES} {_FILLERS} {_ONSETS} {_ENDS} {_HEDGES} over off non"))
_ONSET = any_word(_ONSETS)
_END = re.compile(rf"\b{_any_of(_ENDS)}\b|\b(?:over|off)[\d\s]*$")
_HEDGE = re.compile(rf"\?|\b{_any_of(_HEDGES)}\b")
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
    A text `denies` a seizure if it says that there was none.
    """

    meaning: str
    doubt: str = ""
    bare: bool = False
    wordy: bool = False
    known: bool = True
    yields: bool = False
    denies: bool = False


def words_of(text: str) -> str:
    """In lower case, without accents, and with spaces between words however they were joined."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", text[:MAX_TEXT])
    letters = (c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))
    text = re.sub(
        rf"\b({_NAMES})s?(?=\d|onset|start|end|offset|beginn)",
        r"\1 ",
        unicodedata.normalize("NFC", "".join(letters)).replace("_", " "),
    )
    return " ".join(re.findall(r"\w+", text))


def _strange(words: str) -> list[str]:
    """The words that are not known. Initials and the names of electrodes are not words."""
    return [word for word in words.split() if len(word) > 2 and word.isalpha() and not _KNOWN.fullmatch(word)]


def _edge(words: str) -> str:
    onset, end = _ONSET.search(words), _END.search(words)
    return ONSET if onset and not end else END if end and not onset else SEIZURE


def _is_bare_edge(clause: str) -> bool:
    """Whether a clause has an edge and nothing else. `T3 off` is about an electrode, and `off` about anything."""
    if _strange(clause) or _HARMLESS.search(clause) or re.search(rf"\b{_NO}\b", clause):
        return False
    return "off" not in clause.split() or bool(
        re.search("definite|possible|probable|electro|generali", clause)
    )


def _unnamed(text: str, clause: str, hedged: bool) -> Sense:
    """The sense of a text that does not name a seizure."""
    words, edge = words_of(text), _edge(clause)
    if edge != SEIZURE and _is_bare_edge(clause):
        doubt = "it does not say what " + ("starts" if edge == ONSET else "ends")
        if edge == END or "onset" in clause or _QUALITY.search(clause) or "electro" in clause:
            return Sense(edge, doubt, bare=True, yields=hedged or "clinical" in clause.split())
        return Sense(OTHER, doubt)  # a bare "start" is as likely to be the recording's
    if _CLASS.search(words) or _BESIDE.search(words):
        return Sense(OTHER)
    if _HINT.search(words):
        return Sense(OTHER, "it may describe one")
    # Nihon Kohden writes time stamps and the state of its ear reference as annotations.
    return Sense(
        OTHER, known=bool(_HARMLESS.search(words) or re.fullmatch(r"\W*|\+[\d.]+|A1\+A2 O\w+", text))
    )


@lru_cache(maxsize=8192)
def sense(text: str) -> Sense:
    """What a text most likely means: `sz_foc_ia` and `Crise` are seizures, and `no EEG seizure` is not."""
    words = words_of(text)
    if re.match(r"sz (foc|gen|uo)\b", words) and _edge(words) == SEIZURE:  # SzCORE's vocabulary
        return Sense(SEIZURE)
    pieces = re.split(r"(?i)[,;(]|[.:] | - |\b(?:with|but|then|followed by|avec|mit|con)\b", text[:MAX_TEXT])
    clauses = [words_of(piece) for piece in pieces]
    hedged = bool(_HEDGE.search(f"{words} {'?' * ('?' in text)}"))
    named = [c for c in (_CLASS.sub("", _BESIDE.sub("", c)) for c in clauses) if _SEIZURE.search(c)]
    if _MIMIC.search(words):
        return Sense(OTHER, "it is not sure of itself" if hedged or len(named) > 1 else "", denies=True)
    if not named:
        return _unnamed(text, clauses[0], hedged)
    affirmed = [clause for clause in named if not _DENIED.search(clause)]
    if not affirmed:
        # "No clinical seizure" leaves room for one in the EEG, and "no response in seizure" denies none.
        between = " ".join(denial[1] or "" for denial in _DENIED.finditer(named[0]))
        plain = named[0].isascii() and not (
            hedged or _strange(between) or re.search("clinical|motor|convulsive", between)
        )
        return Sense(OTHER, "" if plain else "it is not clear what it denies", denies=True)
    if _RETRACTED.search(words) or re.search(rf"\b{_NAMES}\s*[=:]\s*0$", text.lower()):
        return Sense(OTHER, "it seems to take the seizure back", denies=True)
    clause = affirmed[0]
    if _ABOUT.search(clause):
        return Sense(OTHER, "it seems only to mention a seizure")
    strange = _strange(clause)
    doubt = f"the word {strange[0]!r} is not known" if strange else ""
    if any(re.search(rf"\b({_NO}|arti?e?fact)\b", other) for other in clauses if other != clause):
        doubt = "it also denies something"
    doubt = "it is not sure of itself" if hedged else doubt
    # In "Seizure: end" the edge is a clause of its own.
    edges = " ".join(
        [clause, *(c for c in clauses if c != clause and _edge(c) != SEIZURE and len(c.split()) == 1)]
    )
    wordy = bool(strange or re.search(r"\bgenerali[sz]", clause) or sum(map(bool, clauses)) > 1)
    return Sense(_edge(edges), doubt, wordy=wordy, yields="clinical" in clause.split())


def names_class(text: str) -> bool:
    """Whether a text is nothing but the name of a class that is no seizure, such as `interictal` or `no seizure`."""
    words = words_of(text)
    denial = _DENIED.search(words) or _MIMIC.search(words)
    return bool(_CLASS.fullmatch(words) or (denial and not _strange(words.replace(denial[0], ""))))


def names_type(text: str) -> bool:
    """Whether a text is a type of seizure, such as `focal impaired awareness` or `FIA`."""
    words = words_of(text)
    return bool(_QUALITY.search(words)) and not _MIMIC.search(words)


def _key(text: str) -> str:
    return re.sub(r" ?: ?", ":", " ".join(unicodedata.normalize("NFKC", text).casefold().split()))


def settled(annotations: Annotations) -> tuple[str, ...]:
    """A user's rules, checked, and each in the form `TEXT=MEANING`."""
    if isinstance(annotations, Mapping):
        annotations = [f"{text}={meaning}" for text, meaning in annotations.items()]
    rules = []
    for rule in [annotations] if isinstance(annotations, str) else annotations or ():
        text, _, meaning = (part.strip() for part in str(rule).rpartition("="))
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
        self._rules = [rule.rpartition("=")[::2] for rule in settled(annotations)]
        self._matched: set[str] = set()
        self._meanings: dict[tuple[str, ...], str | None] = {}

    def ruled(self, *spellings: str) -> str | None:
        """The meaning that the user gave to any of these spellings of one text."""
        if spellings not in self._meanings:
            self._meanings[spellings] = None
            for text, meaning in self._rules:
                pattern = re.sub(r"([?\[])", r"[\1]", _key(text))
                if any(fnmatchcase(_key(spelling), pattern) for spelling in spellings):
                    self._matched.add(text)
                    self._meanings[spellings] = meaning
        return self._meanings[spellings]

    def sense(self, text: str) -> Sense:
        meaning = self.ruled(text)
        return Sense(meaning) if meaning else sense(text)

    def spelling(self, spellings: Sequence[str]) -> str:
        """Of what a text in a legacy code page may say, the first that has a rule or known words."""
        ruled = (text for text in spellings if self.ruled(text))
        known = (text for text in spellings if sense(text).meaning != OTHER and not _strange(words_of(text)))
        return unicodedata.normalize(
            "NFC", next(chain(ruled, known, spellings), "") if len(spellings) > 1 else "".join(spellings)
        )

    def unmatched(self) -> list[str]:
        """The texts of the rules that have met no annotation."""
        return [text for text, _ in self._rules if text not in self._matched]
