"""Doing as the fixes say, word for word, leads to the problem that was meant."""

import re

import pytest
from spec_texts import check, refusal

from ppdesym import Problem, SpecError

PDE = """param r = 0.05, sigma = 0.3, K = 100, t1 = 0.5, w = [1, 2]
horizon T = 1
path S = 100
pde u_t + sigma^2/2*S^2*u_SS + r*S*u_S = r*u
terminal u = max(S - K, 0)
"""
SDE = PDE.replace(
    "pde u_t + sigma^2/2*S^2*u_SS + r*S*u_S = r*u", "brownian W\nsde dS = r*S*dt + sigma*S*dW\ndriver f = -r*Y"
)


def follow(text):
    """Put the first text that the first fix offers in place of what it underlines, until nothing is refused."""
    for _ in range(20):
        try:
            check(text)
            return text
        except SpecError as error:
            found = error.diagnostics[0]
        start = sum(map(len, text.splitlines(keepends=True)[: found.line - 1])) + found.column - 1
        end = start + found.width
        if found.fix == "remove it":
            new = ""
        elif found.fix.startswith("did you mean"):  # for a call, its name
            new, (start, end) = found.fix.split("`")[1], re.compile(r"\w+").search(text, start).span()
        elif found.message.startswith("an operator is missing") and "`*`" in found.fix:
            new, end = "*", start
        else:
            assert found.fix.startswith("write `"), str(found)
            new = found.fix.split("`")[1]
        text = text[:start] + new + text[end:]
    pytest.fail(f"the fixes go round in circles:\n{text}")


def assert_leads_to(written, meant):
    assert written != meant
    refusal(written)
    assert Problem.from_string(follow(written)).pde == Problem.from_string(meant).pde


PAYOFFS = {
    "max(S - K, 0)": [
        *("max(S_T - K, 0)", "max(S_t - K, 0)", "max(ST - K, 0)", "max(Sₜ - K, 0)", "MAX(S - K; 0)"),
        *("np.maximum(S - K, 0)", "(S − K)+", "(S − K)⁺", "(S - K)_+", "(S_{T} - K)^{+}", "relu(S - K)"),
        r"\max\left(S_T - K, 0\right)",
    ],
    "max(S - K, 0) - 5": ["(S − K)+ − 5"],
    "max(S - K, 0) - max(S - 110, 0)": ["(S − K)+ − (S − 110)+", "(S−K)+−(S−110)+"],
    "max(S - 4500, 0)": ["max(S - 4,500, 0)", "max(S - 4_500, 0)", "max(S - 4 500, 0)", "max(S - 4.5k, 0)"],
    "max(S - 1234567.5, 0)": ["max(S - 1,234,567.5, 0)", "max(S - 1'234'567.5, 0)"],
    "max(0, S - 4500)": ["max(0, S - 4,500)"],
    "min(S, 99.5)": ["min(S, 99,5)", "MIN(S;99,5)"],
    "where(S > 4500, 1, 0)": ["where(S > 4,500, 1, 0)"],
    "where(S > K, 1, 0)": [
        *("if S > K then 1 else 0", "IF(S > K, 1, 0)", "IF(S>K;1;0)", "1 if S > K else 0", "S > K ? 1 : 0"),
        *("np.where(S > K, 1, 0)", "if (S > K) then 1\n  else 0", "IF(S > K, TRUE, FALSE)"),
    ],
    "2*where(S >= K, 1, where(S > 90, max(S, 95), 0)) + 1": [
        "2*(if S >= K then 1 else if S > 90 then max(S, 95) else 0) + 1",
        "2*(1 if S >= K else max(S, 95) if S > 90 else 0) + 1",
    ],
    "where(S > 90 and S < K, 1, 0)": ["IF(AND(S > 90, S < K), 1, 0)"],
    "S*(S >= K)": [
        "S*1_{S >= K}",
        r"S \cdot \mathbb{1}_{\{S_T \geq K\}}",
        "S·𝟙{S ≥ K}",
        "S*1_(S >= K)",
        "S*indicator(S >= K)",
    ],
    "running_max(S) - S": [
        "sup_{s<=T} S_s - S_T",
        r"\max_{0 \le t \le T} S(t) - S",
        r"\sup_{t \in [0,T]} S_t - S",
        "S_max - S",
    ],
    "running_min(S - K*t)": ["inf_{0≤s≤t} (S_s - K*s)"],
    "integral(S)/T": [r"\frac{1}{T} \int_0^T S_t \, dt", "∫₀ᵀ S(s) ds / T"],
    "S/((K + 1)/2)": [r"S/\frac{K + 1}{2}"],
    "S/at(S, 0)": ["S/S₀", "S/S_0", "S_T/S0"],
    "S - at(S, t1)": ["S - S_t1", "S - S_{t_1}"],
    "S - at(S, 0.5)": ["S - at(S, 6m)", "S - at(S, 6 months)", "S - at(S, 0,5)"],
    "max(average(S) - K, 0)": [r"\max\{\bar{S} - K, 0\}", "max{S̄ - K, 0}"],
    "where(S > K, S, 0)": ["if (S > K) S else 0", "if S > K: S else: 0"],
    "sqrt(T)/2*max(w)": [r"\frac{\sqrt{T}}{2} * w.max()"],
    "w[2]*S": ["w₂*S", "w_2*S", "w2*S"],
    "exp(-r*T)*sqrt(S)": [r"\exp(-rT) \sqrt{S}", "math.exp(-r*T)*√S", "EXP(-r*T)*SQRT(S)"],
    "abs(S - K)^2": ["|S − K|²", "POWER(ABS(S - K), 2)"],
    "normcdf(log(S))": ["scipy.stats.norm.cdf(np.log(S))", "NORM.S.DIST(LN(S), TRUE)", "NORMSDIST(ln(S))"],
    "log(S)/log(10)": ["np.log10(S)"],
    "min(max(S, 90), K)": ["np.clip(S, 90, K)"],
    "0.05*S + 0.0025": ["5%*S + 25bp"],
}


@pytest.mark.parametrize(("written", "meant"), [(each, meant) for meant, ways in PAYOFFS.items() for each in ways])
def test_payoff(written, meant):
    assert_leads_to(*(PDE.replace("max(S - K, 0)", payoff) for payoff in (written, meant)))


@pytest.mark.parametrize(
    ("meant", "changes"),
    [
        (PDE, {"u_": "V_", "r*u": "r*V", "terminal u": "terminal V"}),
        (PDE, {"sigma^2": "σ²"}),
        (PDE.replace("sigma", "σ"), {"σ^2": r"\sigma^{2}"}),
        (PDE, {"r*S*u_S": "rS*u_s", "u_SS": "uSS"}),
        (PDE, {"u_t": "∂u/∂t", "u_SS": "∂²u/∂S²", "u_S ": r"\frac{\partial u}{\partial S} "}),
        (PDE, {"sigma^2/2*S^2*u_SS": r"\frac12 \sigma^2 S^2 u_{SS}"}),
        (PDE, {", sigma": "; sigma", ", K": ";\nK"}),
        (PDE, {"path S": "initial S"}),
        (PDE, {"T = 1": "T = 12m"}),
        (PDE, {"T = 1": "T = 1Y"}),
        (PDE.replace("S = 100", "S = S0 param S0 = 100"), {"S0": "S₀"}),
        (PDE.replace("T = 1", "expiry = 1").replace("- K", "- K*expiry"), {"K*expiry": "K*T"}),
        (PDE.replace("K = 100", "K = 2*m, m = 50"), {"2*m": "2m"}),
        (PDE.replace("T = 1", "T = 2025-12-31 origin 2025-01-06"), {"2025-12-31": "12/31/2025", "01-06": "1-6"}),
        (SDE, {"driver f = -r*Y": "sde dY = r*Y*dt + Z*dW"}),
        (SDE.replace("-r*Y", "(1 - r*Y)"), {"driver f = (1 - r*Y)": "sde dY = -(1 - r*Y)*dt + Z*dW"}),
        (SDE, {"dS = r*S*dt + sigma*S*dW": "dS_t = r*S_t*dt + σ*S_t*dW_t", "r*Y": "r*Y_t"}),
        (SDE, {"r*S*dt + sigma*S*dW": "rSdt + σSdW"}),
        (SDE, {"r*Y": "r*V", "terminal u": "terminal V"}),
    ],
    ids=lambda value: " ".join(value.values()) if isinstance(value, dict) else "",
)
def test_statements(meant, changes):
    written = meant
    for old, new in changes.items():
        written = written.replace(old, new)
    assert_leads_to(written, meant)


def test_a_term_for_an_integral_is_to_be_left_out():
    meant = PDE.replace("max(S - K, 0)", "max(I/T - K, 0) let I = integral(S)")
    written = meant.replace(" = r*u", " + S*u_I = r*u")
    (found,) = refusal(written).diagnostics
    assert found.fix.startswith("leave out this term")
    assert "leave out" not in str(refusal(written.replace("integral(S)", "log(S)")))


def test_an_initial_condition_turns_into_a_terminal_one():
    forward = "horizon T = 2\npath x = 1\npde u_t = u_xx + t\ninitial u = x^2\n"
    (found,) = refusal(forward).diagnostics
    assert all(step in found.fix for step in ("`terminal`", "sign of `u_t`", "`T - t` for `t`"))
    backward = forward.replace("initial", "terminal").replace("u_t", "-u_t").replace("+ t", "+ T - t")
    solution = Problem.from_string(backward).solve(backend="numpy", threads=1, rtol=0.01)
    assert solution.value == pytest.approx(1 + 2 * 2 + 2**2 / 2, abs=0.1)  # x² + 2t + t²/2


@pytest.mark.parametrize(
    ("payoff", "advice"),
    [
        ("S - K2", "`param K2 = 1`"),
        ("sigma_S*S", "`param sigma_S = 1`"),
        ("[S - K]^+", "round brackets"),
        ("E[S]", "expectation"),
        ("max_i w_i", "over entries"),
        ("x - K", "in terms of `S`"),
        ("LOG(S)", "log(x)/log(10)"),
        ("max_{T/2 <= s <= T} S_s", "over all times so far"),
        ("(S - K)^- + 2", "`(-x)^+`"),
        ("S^+(2)", "positive part"),
        ("S[0]", "`at(S, s)`"),
        ("at(S, 30 June 2025)", "YYYY-MM-DD"),
        ("at(S, 30.06.2025)", "YYYY-MM-DD"),
        ("at(S, 30-Jun-2025)", "YYYY-MM-DD"),
    ],
)
def test_where_no_one_text_is_right_the_fix_explains(payoff, advice):
    assert advice in refusal(PDE.replace("max(S - K, 0)", payoff)).diagnostics[0].fix
