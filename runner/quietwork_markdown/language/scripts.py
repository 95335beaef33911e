"""Unicode ranges of the scripts that need no spaces between words, for use inside `[...]`.

These are strings rather than compiled patterns: a pattern with such a range takes milliseconds to
compile, which the runtime's start-up should not pay for.
"""

KANA = "\u3040-\u30ff"
HAN = "\u3400-\u9fff"
HANGUL = "\uac00-\ud7af"
CJK = KANA + HAN + HANGUL

_THAI_AND_LAO, _MYANMAR, _KHMER = "\u0e00-\u0eff", "\u1000-\u109f", "\u1780-\u17ff"
_COMPATIBILITY_HAN = "\uf900-\ufaff"
UNSPACED = _THAI_AND_LAO + _MYANMAR + _KHMER + CJK + _COMPATIBILITY_HAN

# A pattern for one word character, or combining accent, of any script other than CJK.
LETTER = rf"(?:[^\W{CJK}]|[\u0300-\u036f])"
