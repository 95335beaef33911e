"""Words that are numbers or dates, and words that have a capital without being names."""


def _words(text: str) -> list[str]:
    return text.split()


_MONTHS = _words(
    "january february march april may june july august september october november december"
)
MONTHS = {name: place for place, month in enumerate(_MONTHS, 1) for name in (month, month[:3])} | {
    "sept": 9
}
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

ORDINARY = frozenset(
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
