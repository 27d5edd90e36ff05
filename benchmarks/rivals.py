"""The hand-written pricers that we race: QuantLib's and FinancePy's. Install them with the `bench` extra."""

import contextlib
import io

import QuantLib as ql

TODAY, DAYS = ql.Date(1, 1, 2025), ql.Actual360()
ql.Settings.instance().evaluationDate = TODAY
EXPIRY = ql.EuropeanExercise(TODAY + 360)
HESTON = {"v0": 0.09, "kappa": 1.15, "theta": 0.348, "xi": 0.39, "rho": -0.64}


def _curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def _spot():
    return ql.QuoteHandle(ql.SimpleQuote(100.0))


def _black_scholes(rate, dividend, volatility):
    surface = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, DAYS))
    return ql.BlackScholesMertonProcess(_spot(), _curve(dividend), _curve(rate), surface)


def _price(option, engine):
    option.setPricingEngine(engine)
    return option.NPV()


def _asian(strike, fixings, average):
    dates = [TODAY + 360 // fixings * (k + 1) for k in range(fixings)]
    neutral = 1.0 if average == ql.Average.Geometric else 0.0
    return ql.DiscreteAveragingAsianOption(
        average, neutral, 0, dates, ql.PlainVanillaPayoff(ql.Option.Call, strike), EXPIRY
    )


def asian(strike, paths=None, fixings=12, noise="lowdiscrepancy", **settings):
    """As specs/asian_fixings.ppde. With no `paths`, the reference value."""
    process = _black_scholes(0.03, 0.0, 0.3)
    if paths is None:
        engine = ql.ChoiAsianEngine(process, 15, 2**18)
    else:
        engine = ql.MCDiscreteArithmeticAPEngine(process, noise, requiredSamples=paths, seed=1, **settings)
    return _price(_asian(strike, fixings, ql.Average.Arithmetic), engine)


def barrier(strike, paths=None, **settings):
    """As specs/barrier.ppde."""
    process = _black_scholes(0.05, 0.02, 0.25)
    option = ql.BarrierOption(ql.Barrier.UpOut, 140.0, 0.0, ql.PlainVanillaPayoff(ql.Option.Call, strike), EXPIRY)
    if paths is None:
        return _price(option, ql.AnalyticBarrierEngine(process))
    return _price(option, ql.MCBarrierEngine(process, "lowdiscrepancy", requiredSamples=paths, seed=1, **settings))


def heston(strike, paths=None, **settings):
    """The model of specs/heston_asian.ppde, with 12 fixings over a year."""
    process = ql.HestonProcess(_curve(0.05), _curve(0.0), _spot(), *HESTON.values())
    if paths is None:
        engine = ql.AnalyticDiscreteGeometricAveragePriceAsianHestonEngine(process)
    else:
        engine = ql.MCDiscreteGeometricAPHestonEngine(
            process, "lowdiscrepancy", requiredSamples=paths, seed=1, **settings
        )
    return _price(_asian(strike, 12, ql.Average.Geometric), engine)


def financepy_asian(fixings):
    """The faster of FinancePy's plain Numba simulations, as a function of the paths. It draws antithetic pairs."""
    with contextlib.redirect_stdout(io.StringIO()):  # it prints a banner
        from financepy.models.equity_asian_option_mc import equity_asian_value_mc_fast_numba as engine
        from financepy.utils.global_types import OptionTypes

    call = OptionTypes.EUROPEAN_CALL.value
    return lambda paths: engine(0.0, 1.0, 1.0, 100.0, fixings, call, 100.0, 0.03, 0.0, 0.3, paths // 2, 1, 0.0)


def heston_call(size):
    """As specs/heston_call.ppde, by finite differences with `size` prices, and half as many variances and steps."""
    model = ql.HestonModel(ql.HestonProcess(_curve(0.03), _curve(0.0), _spot(), 0.05, 2.0, 0.04, 0.35, -0.7))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100.0), EXPIRY)
    return _price(option, ql.FdHestonVanillaEngine(model, size // 2, size, size // 2))
