"""What spreadsheets, NumPy, R and papers call the built-ins. Only fixes use this; a spec cannot."""

_OTHER_NAMES = {
    "log": ("ln",),
    "max": ("maximum", "fmax", "amax", "pmax"),
    "min": ("minimum", "fmin", "amin", "pmin"),
    "abs": ("fabs", "absolute"),
    "running_max": ("sup", "cummax", "maximum.accumulate"),
    "running_min": ("inf", "cummin", "minimum.accumulate"),
    "normcdf": ("N", "Phi", "Φ", "cdf", "pnorm", "ndtr", "normsdist", "norm.cdf"),
    "normpdf": ("phi", "φ", "pdf", "dnorm", "norm.pdf"),
    "atan": ("arctan",),
    "sign": ("sgn",),
    "where": ("if", "ifelse", "iif", "iff"),
    "average": ("avg",),
    "integral": ("int", "integrate"),
    "delay": ("lag",),
    "dot": ("matmul", "inner", "mmult", "sumproduct"),
    "prod": ("product",),
    "interp": ("interpolate", "interp1", "interp1d", "interp2", "approx", "lerp"),
    "stepwise": ("piecewise", "lookup", "vlookup", "stepfun"),
    "first_time": ("hitting_time", "first_passage", "first_hit"),
    "sort": ("sorted",),
    "eye": ("identity",),
    "D": ("diff", "grad", "derivative"),
}
_MEANT = {other: name for name, others in _OTHER_NAMES.items() for other in others}

_FORMULAS = {
    "({0}^{1})": ("pow", "power"),
    "({0}^2)": ("square",),
    "{0}^+": ("pos", "positive", "relu"),
    "{0}": ("indicator", "ind", "I"),
    "({0} > 0)": ("heaviside", "step"),
    "min(max({0}, {1}), {2})": ("clip", "clamp"),
    "(log({0})/log(10))": ("log10",),
    "(log({0})/log(2))": ("log2",),
    "log(1 + {0})": ("log1p",),
    "(exp({0}) - 1)": ("expm1",),
    "(-floor(-{0}))": ("ceil", "ceiling"),
    "floor({0} + 0.5)": ("round",),
    "({0} - {1}*floor({0}/{1}))": ("mod",),
    "(1 - erf({0}))": ("erfc",),
    "atan({0}/sqrt(1 - {0}^2))": ("asin", "arcsin"),
    "(pi/2 - atan({0}/sqrt(1 - {0}^2)))": ("acos", "arccos"),
    "log({0} + sqrt({0}^2 + 1))": ("asinh", "arcsinh"),
    "log({0} + sqrt({0}^2 - 1))": ("acosh", "arccosh"),
    "(log((1 + {0})/(1 - {0}))/2)": ("atanh", "arctanh"),
    "({0} and {1})": ("and",),
    "({0} or {1})": ("or",),
    "(not {0})": ("not",),
}
_FORMULA_OF = {other: formula for formula, others in _FORMULAS.items() for other in others}

#: Where the nearest name, or the same one in small letters, is another function.
CAUTIONS = {
    "LOG": "write `log(x)` for the natural logarithm; a spreadsheet's LOG is `log(x)/log(10)`",
    "AVERAGE": "write `mean([a, b])` for the mean of some values, or `average(x)` for that over time",
    "trace": "write `sum(A*eye(n))`",
    "cumsum": "write `integral(x)` for a sum over time, or `running_sum(x, dates)`",
    **dict.fromkeys(("date", "DATE", "datetime"), "write a date as YYYY-MM-DD, and give the spec an `origin`"),
    **dict.fromkeys(("argmax", "argmin", "norminv", "NORMINV", "NORMSINV", "erfinv"), "the language has none like it"),
}


def meant_by(name: str) -> str | None:
    return _MEANT.get(name) or _MEANT.get(name.lower())


def written_out(name: str, arguments: list[str]) -> str | None:
    """A call as a formula that can stand in its place. Each argument must bind as tightly as a name."""
    formula = _FORMULA_OF.get(name) or _FORMULA_OF.get(name.lower(), "")
    count = sum(f"{{{place}}}" in formula for place in range(3))
    return formula.format(*arguments) if formula and count == len(arguments) else None
