"""Word lists: months, weekdays, number words, stop words, and words that are not names."""


def _words(text: str) -> list[str]:
    return text.split()


_MONTHS = _words(
    "january february march april may june july august september october november december"
)
# Each month's number, by its full name and by its abbreviations.
MONTHS = {name: place for place, month in enumerate(_MONTHS, 1) for name in (month, month[:3])} | {
    "sept": 9
}
# Matches a capitalised month, in full or abbreviated.
MONTH_PATTERN = "|".join(map(str.capitalize, MONTHS))
YEAR = r"(?:19|20)\d\d"
ISO_DATE = r"\d{4}-\d\d-\d\d"
WEEKDAYS = frozenset(_words("monday tuesday wednesday thursday friday saturday sunday"))

_CARDINALS = """one two three four five six seven eight nine ten eleven twelve thirteen fourteen
    fifteen sixteen seventeen eighteen nineteen"""
_ORDINALS = """first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth
    thirteenth fourteenth fifteenth sixteenth seventeenth eighteenth nineteenth twentieth"""
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety hundred"
NUMBER_WORDS = {
    **{word: n for words in (_CARDINALS, _ORDINALS) for n, word in enumerate(_words(words), 1)},
    **{word: 10 * n for n, word in enumerate(_words(_TENS), 2)},
    "dozen": 12,
    "thousand": 10**3,
    "million": 10**6,
    "billion": 10**9,
}

# The words that a count is made of.
COUNT_WORDS = frozenset(_words(f"{_CARDINALS} {_TENS} thousand million billion"))

_CORE_STOP_WORDS = """a an and are as at be by can do does for from how in is it of on or so that
    the to was what when where which who with you your"""
# Left out of a search query. The list is short, because any other word may be what is sought.
QUERY_STOP_WORDS = frozenset(_words(f"{_CORE_STOP_WORDS} i me my why"))
# Ignored when two sentences are compared by their words.
STOP_WORDS = frozenset(
    _words(
        f"""{_CORE_STOP_WORDS} about after all also any been before but could each get had has have
        he her his if into its just may more most no not now once only other our out over per she
        should some such than their them then there these they this those through up us use we were
        while will within without would"""
    )
)

# Lower-case words inside a name, as in "Orla van Marsh".
NAME_PARTICLES = frozenset(
    _words("& of the van von der den de del della di da du la le el al bin ibn ap y")
)
# Capitalised words that often come just before a name without being part of it.
WORDS_BEFORE_NAMES = frozenset(
    _words(
        """The A An In On At By For From To And But If When It This That Ask See As With Then Today
        Our Since After Before Once While Use Using Your You We All Each Any How What Why Is Are Via
        Or Mr Mrs Ms Dr Sir Lord Lady King Queen Captain Professor"""
    )
)
# Words that are not names, even when they have a capital at the start of a sentence or in a title.
ORDINARY_WORDS = frozenset(
    _words(
        """a about above according across add after again against all along already also although
        always among an and another any anyone anything apart are around as ask at avoid background
        be because before behind below besides between beyond both built but by can change check
        choose conclusion consider context correct could create description despite detail did do
        does due during each earlier either else even ever every everyone everything example except
        feature few fix following for from further furthermore get give given had has have he held
        hence her here him his history how however i if important in information inside instead
        into introduction is it item just keep key kept known last later learn less let like link
        little location made main make many meanwhile mention merge might more moreover most much
        must my near neither never nevertheless new next no nobody none nor not note nothing now
        nowhere of often on once only or other otherwise our out outside over overall overview page
        part people perhaps please purpose put rather read reference related remove replace revise
        role same section see set several she should since so some someone something sometimes soon
        source still subject such summary take text than that the their them then there therefore
        these they this those though through throughout thus title to today together too try under
        unless unlike until up update upon usage use very was we welcome were what whatever when
        whenever where whereas whether which while who whose why with within without would written
        yes yet you your
        aber auch das dem den der die diese dieser ein eine er es im mit nach sie und von wir
        au ce ces cette dans elle il ils l la le les nous pour un une
        con el ella en esta este las los para por se una"""
    )
)
