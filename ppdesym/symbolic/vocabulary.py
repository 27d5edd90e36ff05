"""The functions and path operators, as the language sees them."""

from ppdesym.language.vocabulary import Vocabulary
from ppdesym.symbolic.expressions.functions import BY_NAME
from ppdesym.symbolic.expressions.operators import OPERATORS

VOCABULARY = Vocabulary(
    functions={name: builtin.evaluate for name, builtin in BY_NAME.items() if builtin.evaluate},
    operators={
        name: tuple(op.form for op in OPERATORS if op.name == name)
        for name in dict.fromkeys(op.name for op in OPERATORS)
    },
)
