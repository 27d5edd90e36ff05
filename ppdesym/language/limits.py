"""How large a spec may be. Each limit is far above real use, and keeps a later stage from hanging."""

FILE_CHARACTERS = 1_000_000
#: Numbers, names and signs.
FILE_TOKENS = 250_000
NAME_CHARACTERS = 100

#: Operations inside one another, counted through lets. sympy recurses several frames for each.
DEPTH = 100
#: Numbers, names and operations in one expression, with its lets written out.
EXPANDED_SIZE = 50_000

#: Entries of all paths together, and of all Brownian motions together.
DIMENSION = 10_000
#: Entries of a vector, and so the dates of one path operator.
VECTOR_LENGTH = 20_000
MATRIX_ENTRIES = 2_000 * 2_000
#: Entries of every vector and matrix read or computed on the way to the parameters' values.
COMPUTED_ENTRIES = 100_000_000

#: Digits in the numerator or denominator of an exact number.
EXACT_DIGITS = 1_000
#: A numeric exponent of anything but a number; exponents of exponents multiply.
EXPONENT = 100_000

MISTAKES_SHOWN = 20
