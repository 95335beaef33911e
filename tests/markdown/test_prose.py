"""Which parts of a page count as prose, in each dialect of Markdown."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quietwork_markdown.dialects import Layout
from quietwork_markdown.escaping import escape_markdown
from quietwork_markdown.parsing import parse_page
from quietwork_markdown.prose import Prose

# In each page, @ stands for a link or a name.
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
    "- !!! note\n\n      It is @.",
    '<details markdown="1">\n<summary>x</summary>\nIt is @.\n</details>',
    "- $$ cheap\n- It is @.\n- $$ dear",
    "{% if a %}\nIt is @.\n{% endif %}",
    "#+begin_quote\nIt is @.\n#+end_quote",
    "<!-- a -->\n\nIt is @.\n\n<!-- b -->",
]
NOT_MARKDOWN = [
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
    "- a\n  #+begin_src py\n  n = @\n  #+end_src",
    "{{< math >}}\nn @\n{{< /math >}}",
    "{% codeblock %}\nn @\n{% endcodeblock %}",
    "::: mermaid\nA to @\n:::",
    "<details>\n<pre>\na\n\nb @\n</pre>",
    "<div>\n<!--\n\nb @\n\n-->",
    "{/* a\n\nb @ */}",
    "!!! note\n\n    ```\n    @\n    ```",
    "!!! note\n\n        @",
    '+++\ntitle = "To @"\n+++\n',
    '{\n  "title": "To @"\n}\n',
    ';;;\n"title": "To @"\n;;;\n',
    "\n\n---\ntitle: To @\n\n---\n",
]
MAYBE_MARKUP = [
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
    'export const meta = [\n  "to @",\n];',
    '<Card\n  icon={<Icon />}\n  title="the road to @ is long"\n/>',
    "![x](maps of @ area.png)",
    "See the file @ notes.pdf now.",
    "Title: The road to @\nDate: today\n\nText.",
    "Text.\n\n---\nplace: near @\nx: y\n---",
    "[we think\nof @]{.smallcaps}",
    "Name   Days\n------ ----\n@      3",
    "---\nexcalidraw-plugin: parsed\n---\nIt is @.",
]


def is_prose(page):
    return "Amber" in Prose(page.replace("@", "Amber"), "plain").paragraphs


def can_break(page):
    parsed = parse_page("a.md", page.replace("@", "[[Gone]]"), Layout("plain"))
    return any(link.target == "Gone" and not link.soft for link in parsed.links)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_prose_is_found_in_each_dialects_blocks_and_nowhere_else(newline):
    def those(pages, *tests):
        return [p for p in pages if any(test(p.replace("\n", newline)) for test in tests)]

    assert those(PROSE, is_prose) == those(PROSE, can_break) == PROSE
    assert those(NOT_MARKDOWN, is_prose, can_break) == those(MAYBE_MARKUP, is_prose) == []


@pytest.mark.parametrize("above", ["Text\n", "# Title\n", "> [!note]\n"])
def test_a_table_is_found_wherever_any_tool_would(above):
    prose = Prose(text := f"{above}Place | Days\n--- | ---\n[[Fort]] | 3\n\nAfter.", "plain")
    assert (prose.in_table(text.index("[[")), prose.in_table(text.index("After"))) == (True, False)
    assert Prose(text.replace("Fort", "A|Fort"), "plain").blocks != prose.blocks
    assert Prose(text.replace("Fort", "A\\|Fort"), "plain").blocks == prose.blocks


def test_logseq_has_no_indented_code():
    assert "Amber" in Prose("## Title\n\t- It is Amber.\n", "logseq").paragraphs


MARKS = [*"[]()#|!^`\\<>$%-:*&{}_=~+", "\n", " ", "a", "1.", "é", "amp;", "[[", "]]", "(x.md)"]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(MARKS), max_size=30).map("".join))
def test_escaped_text_has_no_markup(words):
    text = "\n".join(escape_markdown(line) for line in f"x\n{words}".split("\n"))
    assert [k for k in parse_page("a.md", text, Layout("obsidian")).links if not k.soft] == []
    assert set(Prose(text, "obsidian").blocks) == {"Paragraph"}
    assert not any(mark in text for mark in ("[[", "%%", "<%", "{{", "{%", "::", "$$"))


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*MARKS, *PROSE, *NOT_MARKDOWN, "\r\n"]), max_size=12).map("".join))
def test_masking_keeps_every_offset(text):
    plain = Prose(text, "plain").plain
    assert all(kept in ("\0", there) for kept, there in zip(plain, text, strict=True))


@pytest.mark.parametrize(
    ("text", "is_prose"),
    [
        ("She drew [the [old] map of @] from memory.", False),
        ("She drew {the {old} map of @} from memory.", False),
        ("She drew (map:: the (old) one of @) from memory.", False),
        ("She drew [a [b] c] and (with care) @ from memory.", True),
        (r"The scans are in D:\Archive\Old @ for now.", False),
        (r"The scans are in \\nas\maps\Plans of @ for now.", False),
        (r"The scans are in C:\my old @ scans\2020 for now.", False),
        ("The scans are in ~/Archive/Old @ for now.", False),
        (r"The scans are in D:\Archive. @ is in them.", True),
        (r"The scans in D:\Archive show @ and/or its moat.", True),
        ("<!-- Generated by build.py. DO NOT EDIT. -->\n\nIt ends at @ at last.", False),
        ("<!-- Generated by the back end -->\n\n<!-- end of list -->\n\nIt ends at @.", False),
        ("---\n# autogenerated\na: 1\n---\nIt ends at @ at last.", False),
        ("---\ngenerated: true\n---\nIt ends at @ at last.", False),
        ("# Roads\n\n> This page is automatically generated.\n\nIt ends at @ at last.", False),
        ("<!-- BEGIN GENERATED -->\n\nIt ends at @ at last.\n\n<!-- END GENERATED -->", False),
        ("<!-- BEGIN GENERATED -->\n\nA list.\n\n<!-- END GENERATED -->\n\nIt ends at @.", True),
        ("It ends at @.\n\n<!-- Do not edit below this line -->\n\nA list.", True),
        ("```\n<!-- DO NOT EDIT -->\n```\n\nThe mill generated power for @ once.", True),
    ],
)
def test_brackets_paths_and_generated_text_are_not_prose(text, is_prose):
    prose = Prose(text.replace("@", "Amber Keep"), "obsidian")
    assert ("Amber Keep" in prose.plain, "Amber Keep" in prose.with_values) == (is_prose, is_prose)


@pytest.mark.parametrize("stray", ["> [!note]\n> It costs $$", "> $$", "- Cost: $$", "It costs $$"])
def test_a_stray_dollar_pair_opens_no_formula(stray):
    text = f"{stray}\n\n## Prices\n\nSee [[Tolls]].\n\n$$\nx = [[1]]\n\ny\n$$\n"
    links = parse_page("a.md", text, Layout("obsidian")).links
    assert [link.target for link in links if not link.soft] == ["Tolls"]
