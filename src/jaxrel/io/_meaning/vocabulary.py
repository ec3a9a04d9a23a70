"""The words of headers and of status cells, in the languages in which field data are kept."""

import re
from enum import Enum
from functools import lru_cache

from jaxrel.io._tabular import BRACKETS, UNIT, Column, plain

_WORD_START = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)")


@lru_cache(maxsize=4096)
def words(text: str) -> str:
    """The words of a text, without case, accents or punctuation, and with one space between."""
    spaced = _WORD_START.sub(" ", text.replace("#", " number ").replace("°", "o "))
    return " ".join(re.findall(r"[^\W_]+", plain(spaced)))


def any_of(listed: str) -> str:
    """A pattern for any entry of a list. An underscore is a space that may be left out."""
    return f"(?:{'|'.join(plain(listed).split()).replace('_', ' ?')})"


class Word(Enum):
    """What a cell of a status column says. Each value lists patterns for the whole cell."""

    CENSORED = r"""
        (right_)?censored right suspended susp surviv(ed|or|ing) unfailed not_failed no_fail(ure)?s?
        non_failure did_not_fail failure_free no_event still_\w+ run_out
        end_(of_)?(the_)?(test(ing)?|observation|study|data|record|trial|period|monitoring)
        (test(ing)?|observation|study)_(end(ed)?|stop(ped)?|terminated|completed?|finished)
        censuree?s?(_a_droite)? suspendue?s? survivante?s? non_defaillante?s?
        (pas_de|sans|aucune)_(panne|defaillance) fin_(d|de|du)_(l_)?(essai|observation|test|suivi)
        (rechts)?zensiert suspendiert uberlebt kein_ausfall nicht_ausgefallen durchlaufer
        (test|versuchs|beobachtungs)_ende censurad[oa] suspendid[oa] sin_fall[oa] censurat[oa]
        sospes[oa] suspenso sem_falha gecensureerd ocenzurowan\w+ цензурир\w+ 打ち切り 删失
    """
    # These say so only beside failures, or under a header such as "status".
    WORKING = r"""
        suspension censor(ing)? running working operating operational functioning functional
        in_(service|use|operation) alive ok good pass(ed)? intact healthy en_(service|marche)
        en_fonctionnement fonctionne(l|lle)? operationnel(le)? bon vivante? in_betrieb intakt lauft
        i_o funcionando en_servicio operativ[oa] funzionante in_servizio in_bedrijf
    """
    END = "end(ed)? finish(ed)? terminated termination fin ende fine fim einde final koniec конец"
    START = """
        start(ed)? begin(ning)? (start|begin(ning)?)_of_(the_)?(test|observation) test_start
        installed installation commission(ed|ing) debut debut_d_(essai|observation) mise_en_service
        beginn anfang inbetriebnahme inicio inizio начало
    """
    LEFT_CENSORED = "left(_censored)? censuree?_a_gauche links_zensiert"
    INTERVAL = "interval(_censored)? (censuree?_par_)?intervalle"
    NO_FAILURE = r"""
        repair (preventive|preventative|planned|scheduled|routine)(_\w+)? pm maintenance inspection
        service servicing overhaul calibration upgrade restart restored up reparation entretien
        (maintenance_)?preventi(f|ve) revision controle remise_en_service reparatur wartung
        inspektion instandsetzung reparacion mantenimiento preventiv[oa] riparazione manutenzione
        reparo manutencao reparatie onderhoud naprawa ремонт
        retired sold scrapped withdrawn removed reformee? vendue?
    """
    NO_DEFECT = """
        (new_)?feature(_request)? enhancement improvement (sub_)?task (user_)?story epic question
        pull_request change_request amelioration evolution tache aufgabe
    """
    FAILURE = r"""
        (\w+_)?fail(ed|ure|s)? exact uncensored event fault(y)? broken? break(down|age) defect(ive)?
        dead died death bug error crash hang down outage incident malfunction trip fracture cm
        corrective(_\w+)? unplanned unscheduled (en_)?panne defaillance defaillante?s? defaut hs ko
        nok casse(e)? rupture avarie echec correcti(f|ve) hors_service ausfall ausgefallen defekt
        storung fehler fall[oa] fallad[oa] averia(do)? guasto rotto falha falhou storing uitval
        awaria отказ 故障 失效
    """
    # The states of a report in a tracker, which is a failure whatever becomes of it.
    WORKFLOW = r"""
        (re_?)?open(ed)? closed resolved (un|not_|won_t_|wont_)?fix(ed)? new (un)?assigned done
        in_(progress|review|test) to_do backlog verified (un)?confirmed pending on_hold duplicate
        invalid rejected deferred accepted triaged investigating solved unresolved repaired replaced
        completed? cancell?ed acknowledged mitigated green amber yellow red ouverte? fermee?
        clos(e)? cloturee? resolue? corrigee? reparee? remplacee? nouveau en_cours terminee?
        traitee? offen geschlossen erledigt behoben gelost neu in_(arbeit|bearbeitung) abiert[oa]
        cerrad[oa] resuelt[oa] apert[oa] chius[oa] risolt[oa] abert[oa] fechad[oa] gesloten
    """


_WORDS = {word: re.compile(any_of(word.value)) for word in Word}


def word_of(cell: object) -> Word | None:
    text = words(str(cell)) if len(str(cell)) < 40 else ""
    return next((word for word, pattern in _WORDS.items() if pattern.fullmatch(text)), None)


_NOTHING = re.compile(
    any_of("none nil n_a n no non nein aucune? neant ras keine? ningun[oa]") + "?"
)
_SURVIVAL = re.compile(
    r"\b(censored|suspended|survived|still \w+|(no|not|did not) fail\w*|end of (the )?test"
    r"|censuree?|suspendue?|(toujours|encore) en|noch in|(sans|pas de) (panne|defaillance))\b"
)
_PLANNED = re.compile(
    r"(?<!not )(?<!non )\b(prevent(at)?i\w+|planned|scheduled|routine|planifiee?|programmee?"
    r"|systematique|geplant|vorbeugend)\b|^pm$"
)


def says_nothing(cell: object) -> bool:
    return bool(_NOTHING.fullmatch(words(str(cell))))


def says_survival(cell: object) -> bool:
    """Whether a text, or a part of it, says that there was no failure."""
    return bool(_SURVIVAL.search(words(str(cell)))) or word_of(cell) is Word.CENSORED


def is_planned(cell: object) -> bool:
    return bool(_PLANNED.search(words(str(cell))))


class Hint(Enum):
    """What a header suggests, where it is none of the names that a reader uses."""

    SYSTEM = "names the system that a row belongs to"
    PLACE = "may do so, or may only say where in one system a failure was"
    ZONE = "gives a time zone"
    NOTE = "holds free text"
    STATUS = "says whether a row is a failure"
    KIND = "may say so, or may only sort the failures"
    COUNT = "counts something that may be failures"
    SEVERITY = "grades the failures"
    DETAIL = "describes a row and cannot change what it is"


_IDENTIFIER = any_of(
    "id no nr num number numero nummer name nom code tag serial de du d la l of test"
)
_SYSTEM = any_of(r"""
    system[es]? sys unit unite machine vehicle engine asset equipment device aircraft tail truck bus
    car locomotive ship vessel pump compressor turbine generator motor robot printer prototype rig
    bench chiller boiler drive tractor train wagon plane tank crane press banc prufstand serial sn
    s_n vin vehicule moteur equipement appareil engin avion camion pompe materiel serie anlagen?
    maschinen? gerate? fahrzeug einheit serien sistema maquina equipo unidad vehiculo macchina
    impianto veicolo equipamento systeem maszyna система
""")
_PLACE = any_of(
    "id name item site plant line host server node project product data_set station usine"
)
_FAILURES = any_of(r"""
    failures faults defects errors bugs incidents events occurrences crashes outages breakdowns
    problems issues anomalies returns claims repairs removals replacements alarms trips stops
    stoppages tickets reports complaints malfunctions deaths cases pannes defaillances defauts
    erreurs avaries evenements arrets \w*ausfalle \w*storungen vorfalle fallos fallas averias
    incidencias incidentes errores guasti falhas storingen
""")
_DETAIL = any_of(r"""
    costs? price amount eur usd gbp cout prix kosten temp\w* humidity pressure pression druck
    volt\w* current load charge speed vitesse stress rpm down_?time repair\w* mttr ttr duration
    duree dauer effort labou?r hours? heures? stunden minutes? seconds? days? weeks? months? years?
    time age km miles mileage odometer kilometrage cycles jour semaine mois annee tag woche monat
    jahr date weekday weekend holiday shift equipe schicht sprint quarter interval period iteration
    phase stage version build release revision rev commit branch milestone batch lot model modele
    make vendor supplier fournisseur manufacturer tester\w* testeur\w* operator operateur technician
    technicien engineer\w* inspector inspecteur mechanic analyst developer supervisor manager
    responsible responsable person contact prufer bearbeiter verantwortlich\w* department dept group
    campaign season lab workshop country city building room language firmware hardware software
    feature screen page staff users? author owner assignee\w* reporter who by team customers? client
    crew component composant bauteil komponente sub_?system module part piece area location lieu ort
    region file lines? loc kloc size function os operating platform browser environment env
    config\w* ticket key ref\w* index row order uuid url work_order http port pid exit_code
    error_code fix\w* resol\w+ closed open solved verified confirmed reviewed approved reproduc\w+
    regression corrige\w* behoben warranty garantie safety security locked draft duplicate replaced
    votes? watch\w+ reactions points score rank rating coverage tests cases_run run mode cause
    ursache reason motif action symptom effect source origin detect\w+ found weather colou?r labels?
    tags
""")
STATUS_NAMES = (
    r"\b(\w*status|state|event|outcome|result\w*|condition|flag|delta|[cz]ens\w*|suspen\w+"
    r"|fail(ed)?|surviv\w+|alive|dead|broken|running|working|ok|observed|indicator|statut|etat"
    r"|evenement|\w*zustand|ereignis\w*|ergebnis|estado|evento|stato|esito|toestand|stan"
    r"|situacao|gebeurtenis|zdarzenie|tila|tapahtuma|tilstand|tillstand|handelse|stav|durum"
    r"|f s|s f|статус|состояние|событие)\b|状態|状态|事件|상태"
)
_HINTS = (
    (Hint.ZONE, r"^(time ?)?zone$|\b(tz|time ?zone|fuseau|zeitzone|(utc|gmt) offset)\b|^offset$"),
    (Hint.SYSTEM, rf"^({_IDENTIFIER} ?)*{_SYSTEM}( ?{_IDENTIFIER})*$"),
    (Hint.PLACE, rf"^{_PLACE}( ?{_IDENTIFIER})*$"),
    (
        Hint.NOTE,
        r"\b(notes?|comment\w*|remar[kq]\w*|descri\w+|summary|title|titre|details?|body|text"
        r"|message|subject|observations|bemerkung\w*|beschreibung|kommentar|notiz\w*|notas?)\b",
    ),
    (Hint.COUNT, rf"^(?!.*\b(cost|between|since|to|fixed|closed|open)\b).*\b{_FAILURES}\b"),
    (Hint.COUNT, r"^(new|found|detected|reported|(no|n|nb|number|qty|units|total) failed)$"),
    (
        Hint.SEVERITY,
        r"\b(sev|severit\w+|prio\w*|gravite|criticit\w+|critical\w*|schwere\w*|impact|urgency|level"
        r"|major|minor|grade|niveau|class|classe)\b",
    ),
    (Hint.DETAIL, rf"\b{_DETAIL}\b|^unnamed 0$"),
    (Hint.STATUS, STATUS_NAMES),
    (Hint.KIND, r"\b(\w*type|kind|categor\w+|nature|typ|art|tipo|tracker|record|entry|activity)\b"),
    (
        Hint.COUNT,
        r"\b(counts?|cnt|qty|qte|quantit\w+|freq\w*|multiplicity|repeats|weight|total|units|n|nb"
        r"|nbre?|nombre|effectifs?|\w*anzahl|menge|stuck\w*|haufigkeit|cantidad|aantal|liczba"
        r"|(number|no) (of|in)|количество)\b|件数|数量",
    ),
    (Hint.DETAIL, rf"\b(id|no|nr|.+ number|number .+|numero|code|name|nom)\b|\b(in|en) ({UNIT})$"),
    (Hint.DETAIL, r"nummer$|^(failure|fault|defect|error|bug|issue|incident|problem|case|report)$"),
)
_PER_PERIOD = re.compile(
    r" (per|by|this|in|par|pro) "
    r"(day|week|month|year|period|interval|jour|semaine|mois|woche|monat)$"
)
_PATTERNS = [(hint, re.compile(pattern)) for hint, pattern in _HINTS]


def hint_of(column: Column) -> Hint | None:
    """The first hint that fits. A quantity with a unit is a detail."""
    name = words(BRACKETS.sub("", column.name)) or words(column.name)
    name = _PER_PERIOD.sub("", name)
    hint = next((hint for hint, pattern in _PATTERNS if pattern.search(name)), None)
    units = [column.unit, *(text[1:-1] for text in BRACKETS.findall(column.name))]
    measured = any(re.fullmatch(f"{UNIT}|kg|g|mm|v|a|%|°.|[$€£]", unit.lower()) for unit in units)
    vague = hint is None or name in ("weight", "total", "frequency")
    return Hint.DETAIL if measured and vague else hint
