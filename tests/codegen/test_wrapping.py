"""Long lines are broken without a change of meaning, and text cannot leave a docstring."""

import ast

from hypothesis import given, settings
from hypothesis import strategies as st

from ppdesym.codegen.wrapping import WIDTH, columns, docstring, wrap
from ppdesym.errors import printable

TEXTS = st.lists(
    st.sampled_from(['"""', "'", '"', "\\", " ", ", ", ")", "価格", "x" * 70, "\r", "\0", "\n"]), max_size=30
)
TEXTS = TEXTS.map("".join)
LEAVES = st.sampled_from(["x", "a_name_of_thirty_two_characters_", "1e-300", "2.5e+20", "-y"]) | TEXTS.map(repr)
FORMS = ["{} + {}", "{} - {}", "{}*{}", "{}/({})", "f({}, key={})", "[{}, {}]", "({})**2*a[{}]", "{{{}: ({},)}}"]
EXPRESSIONS = st.recursive(
    LEAVES, lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner), max_leaves=12
)
STATEMENTS = ["x = {}", "x[i] += {}", "return {}, 1", ", ".join(["a_long_target"] * 12) + " = {}"]


@settings(max_examples=150)
@given(st.sampled_from(STATEMENTS), EXPRESSIONS)
def test_a_wrapped_statement_fits_and_means_the_same(statement, expression):
    source = f"def f():\n    {statement.format(expression)}"
    wrapped = wrap(source)
    assert max(map(columns, wrapped.split("\n"))) <= WIDTH
    assert ast.dump(ast.parse(wrapped)) == ast.dump(ast.parse(source))


@given(TEXTS)
def test_a_docstring_holds_any_text_and_nothing_else(text):
    lines = docstring(text, margin=0)
    module = ast.parse("\n".join(lines))
    assert len(module.body) == 1
    assert "".join(ast.get_docstring(module).split()) == "".join(printable(text.replace("\n", " ")).split())
    assert max(map(columns, lines)) <= WIDTH
