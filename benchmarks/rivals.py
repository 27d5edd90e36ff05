"""The pricers that we race: QuantLib's, FinancePy's and dal-python's. Install them with the `bench` extra."""

import contextlib
import io
import os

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


def _american_put(strike, days):
    return ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.AmericanExercise(TODAY, TODAY + days))


def american_put(size):
    """As specs/american_put.ppde, by finite differences with `size` prices and as many steps."""
    engine = ql.FdBlackScholesVanillaEngine(_black_scholes(0.06, 0.0, 0.2), size, size)
    return _price(_american_put(40 * 100 / 36, 360), engine) * 36 / 100


def american_heston(size):
    """Ikonen and Toivanen's put, with `size` prices, and half as many variances and steps."""
    model = ql.HestonModel(ql.HestonProcess(_curve(0.1), _curve(0.0), _spot(), 0.0625, 5.0, 0.16, 0.9, 0.1))
    return _price(_american_put(100.0, 90), ql.FdHestonVanillaEngine(model, size // 2, size, size // 2)) / 10


def bermudan_put(paths, seed):
    """The put of specs/american_put.ppde on 50 dates. A quarter as many paths again fit a cubic."""
    engine = ql.MCAmericanEngine(
        _black_scholes(0.06, 0.0, 0.2),
        "pseudorandom",
        timeSteps=50,
        antitheticVariate=True,
        requiredSamples=paths // 2,
        seed=seed + 1,
        polynomOrder=3,
        nCalibrationSamples=paths // 8,
    )
    return _price(_american_put(40 * 100 / 36, 360), engine) * 36 / 100


def dal_bermudan_put(paths, seed):
    """Likewise, on Sobol points. Its dates are whole days, so 50 weeks stand for the year, with the rates scaled."""
    import dal

    today, scale = dal.Date_(2025, 1, 1), 365 / 350
    dal.EvaluationDate_Set(today)
    dates = [dal.Cell_(today.AddDays(7 * week)) for week in range(1, 51)]
    product = dal.Product_New(dates, ["EXERCISE MAX(40 - spot(), 0)"] * 50)
    model = dal.BSModelData_New(spot=36.0, vol=0.2 * scale**0.5, rate=0.06 * scale, div=0.0)
    settings = dal.MonteCarloSettings_(
        use_bb=True,
        lsmc_training_paths=paths // 4,
        lsmc_rqmc_replicates=2,
        lsmc_training_seed=seed,
        lsmc_pricing_seed=seed,
    )
    return dal.MonteCarlo_ValueWithSettings(product, model, paths // 2, simulation=settings)["PV"]


def dal_asian(paths, fixings, threads, compiled, greeks=()):
    """An Asian call with a fixing every five days: its value and Greeks. The first call sets a process's threads."""
    os.environ["DAL_NUM_THREADS"] = str(threads)
    import dal

    today = dal.Date_(2025, 1, 1)
    dal.EvaluationDate_Set(today)
    events = ["total = total + spot()"] * fixings
    events[-1] += f" call pays MAX(total / {fixings} - 100, 0)"
    product = dal.Product_New([today.AddDays(5 * (k + 1)) for k in range(fixings)], events)
    model = dal.BSModelData_New(100.0, 0.2, 0.05, 0.02)
    found = dal.MonteCarlo_Value(product, model, paths, "sobol", True, bool(greeks), compiled=compiled)
    return [found["PV"], *(found[f"d_{name}"] for name in greeks)]
