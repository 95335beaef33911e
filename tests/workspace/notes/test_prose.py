import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quietwork_workspace.notes.markdown.dialects import Layout
from quietwork_workspace.notes.markdown.parsing import parse_page
from quietwork_workspace.notes.markdown.prose import Prose, as_text

# Each has one place for a link or a name.
PROSE = [
    "We met @ there.",
    "- [x] one\n\t- and @, too",
    "> [!note] A title\n> It is @.",
    '!!! note "A title"\n\n    One.\n\n    ??? tip\n        It is @.',
    "???+ note\n\n    It is @.",
    '=== "A tab"\n\n\tIt is @.',
    "A term\n:   One.\n\n    It is @.",
    '<div class="grid" markdown>\nIt is @.\n</div>',
    "```ad-note\nIt is @.\n```",
    "````{warning}\nIt is @.\n````",
    ":::tip\nIt is @.\n:::",
    "{{< note >}}\nIt is @.\n{{< /note >}}",
    "$$\na\n- b\n$$\nIt is @.\n$$\nc\n$$",
    "`<%` is no code, and it is @, and `%>` ends none.",
    "It costs $$ here.\n\nIt is @.\n\nIt costs $$ there.",
    "A [^1] note.\n\n[^1]: It is @.",
    "It is (price:: 3) for @ now.",
]
FOREIGN = [
    "$$\na\n\n- @\n$$",
    "> $$\n> a\n>\n> @\n> $$",
    "So \\( @ \\) holds.",
    "\\[\na\n\n@\n\\]",
    "\\begin{equation}\n\\begin{split}a\\end{split}\n\n@\n\\end{equation}",
    "<%* a\n\nb = @ %>",
    "{% highlight r %}\nx @\n{% endhighlight %}",
    "{{< mermaid >}}\nx @\n{{< /mermaid >}}",
    "{% assign x = @ %}",
    "#+BEGIN_SRC\n@\n#+END_SRC",
    "!!! note\n\n    ```\n    @\n    ```",
    "!!! note\n\n        @",
    '+++\ntitle = "To @"\n+++\n',
    '{\n  "title": "To @"\n}\n',
    ';;;\n"title": "To @"\n;;;\n',
    "\n\n---\ntitle: To @\n\n---\n",
]
DOUBTFUL = [
    "place:: @",
    "It is (place:: @) now.",
    "It is [place:: @] now.",
    "%% It is\n\n@ %%",
    '!!! note "To @"',
    '--8<-- "a @ b.md"',
    "*[AK]: The @",
    'A picture ![x](x.png){ title="of @" }.',
    'It is <span class="x">near @ now</span>.',
    "a | @\nno table",
    "See scans/old @ notes.pdf now.",
    "See @.pdf now.",
    "See www.example.org/@ now.",
    "import X from '@'",
    "---\nexcalidraw-plugin: parsed\n---\nIt is @.",
]


def is_prose(page):
    return "Amber" in Prose(page.replace("@", "Amber"), "plain").running


def can_break(page):
    parsed = parse_page("a.md", page.replace("@", "[[Gone]]"), Layout("plain"))
    return any(link.target == "Gone" and not link.soft for link in parsed.links)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_prose_is_found_in_each_dialects_blocks_and_nowhere_else(newline):
    def those(pages, *tests):
        return [p for p in pages if any(test(p.replace("\n", newline)) for test in tests)]

    assert those(PROSE, is_prose) == those(PROSE, can_break) == PROSE
    assert those(FOREIGN, is_prose, can_break) == those(DOUBTFUL, is_prose) == []


def test_logseq_has_no_indented_code():
    assert "Amber" in Prose("## Title\n\t- It is Amber.\n", "logseq").running


MARKS = [*"[]()#|!^`\\<>$%-:*&{}_=~+", "\n", " ", "a", "1.", "é", "amp;", "[[", "]]", "(x.md)"]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(MARKS), max_size=30).map("".join))
def test_a_strangers_words_stay_text(words):
    text = "\n".join(as_text(f"{line.strip()}") for line in f"x\n{words}".split("\n"))
    assert [k for k in parse_page("a.md", text, Layout("obsidian")).links if not k.soft] == []
    assert set(Prose(text, "obsidian").blocks) == {"Paragraph"}
    assert not any(mark in text for mark in ("[[", "%%", "<%", "{{", "{%", "::", "$$"))


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*MARKS, *PROSE, *FOREIGN, "\r\n"]), max_size=12).map("".join))
def test_prose_keeps_its_places(text):
    plain = Prose(text, "plain").plain
    assert all(kept in ("\0", there) for kept, there in zip(plain, text, strict=True))
