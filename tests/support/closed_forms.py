"""Specs with a true `exact`. Each has one `ONE` in it, on a single term, to be replaced by 1 or by a wrong factor."""

BLACK_SCHOLES = """
param r = 0.05, q = 0.02, sigma = 0.25, K = 100, B = 140, s = 0.4
horizon T = 1
path S = 100
pde u_t + sigma^2/2*S^2*u_SS + (r - q)*S*u_S = r*u
let tau = T - t, v = sigma*sqrt(tau), mu = r - q - sigma^2/2
"""
HEAT = "horizon T = 1\npath x = 0.3\npde u_t + u_xx/2 = 0\nlet tau = T - t\n"


def call(spot, strike, time="tau"):
    d = f"(log(({spot})/({strike})) + mu*({time}))/(sigma*sqrt({time}))"
    return f"(({spot})*exp(-q*({time}))*normcdf({d} + sigma*sqrt({time})) - ({strike})*exp(-r*({time}))*normcdf({d}))"


def corridor(spot):
    """Pays S - K if K < S < B at the horizon."""
    return f"({call(spot, 'K')} - {call(spot, 'B')} - (B - K)*exp(-r*tau)*normcdf((log({spot}/B) + mu*tau)/v))"


CLOSED_FORMS = {
    "call": f"""{BLACK_SCHOLES}
        terminal u = max(S - K, 0)
        let d = (log(S/K) + mu*tau)/v
        exact u = S*exp(-q*tau)*normcdf(d + v) - ONE*K*exp(-r*tau)*normcdf(d)""",
    "up and out": f"""{BLACK_SCHOLES}
        terminal u = (running_max(S) < B)*max(S - K, 0)
        exact u = (running_max(S) < B)*({corridor("S")} - ONE*(B/S)^(2*mu/sigma^2)*{corridor("B^2/S")})""",
    "geometric Asian": f"""{BLACK_SCHOLES}
        terminal u = max(exp(average(log(S))) - K, 0)
        let m = (integral(log(S)) + tau*log(S) + mu*tau^2/2)/T, w = ONE*sigma^2*tau^3/(3*T^2)
        let d = (m - log(K))/sqrt(w)
        exact u = exp(-r*tau)*(exp(m + w/2)*normcdf(d + sqrt(w)) - K*normcdf(d))""",
    "dated geometric Asian": f"""{BLACK_SCHOLES}
        param n = 6, dates = linspace(T/n, T, n)
        terminal u = max(exp(average(log(S), dates)) - K, 0)
        let left = max(dates - t, 0)
        let m = (running_sum(log(S), dates) + sum(dates > t)*log(S) + ONE*mu*sum(left))/n
        let w = sigma^2*sum(left*linspace(2*n - 1, 1, n))/n^2, d = (m - log(K))/sqrt(w)
        exact u = exp(-r*tau)*(exp(m + w/2)*normcdf(d + sqrt(w)) - K*normcdf(d))""",
    "forward start": f"""{BLACK_SCHOLES}
        terminal u = max(S - at(S, s), 0)
        exact u = where(t < s, ONE*S*exp(-q*(s - t))*{call("1", "1", "T - s")}, {call("S", "at(S, s)")})""",
    "cliquet": f"""{BLACK_SCHOLES}
        param resets = linspace(T/3, T, 3)
        let gain = S/previous(S, resets), done = sum(resets <= t), wait = (done + 1)*T/3 - t
        terminal u = running_sum(max(gain - 1, 0), resets)
        exact u = exp(-r*tau)*(running_sum(max(gain - 1, 0), resets) + exp(r*wait)*{call("gain", "1", "wait")}
            + ONE*(2 - done)*exp(r*T/3)*{call("1", "1", "T/3")})""",
    "ewma": f"""{HEAT}
        param k = 3
        terminal u = ewma(x, k)^2
        let kept = exp(-k*tau)
        exact u = (kept*ewma(x, k) + (1 - kept)*x)^2 + tau - 2*(1 - kept)/k + ONE*(1 - kept^2)/(2*k)""",
    "ewma by an integral": f"""{HEAT}
        param k = 3
        terminal u = ewma(x, k)
        exact u = exp(-k*T)*(at(x, 0) + ONE*k*integral(exp(k*t)*x)) + (1 - exp(-k*tau))*x""",
    "nested integral by another": f"""{HEAT}
        start t = 0.25
        terminal u = integral(integral(x))
        exact u = T*integral(x) - ONE*integral(t*x) + x*tau^2/2""".replace("x = 0.3", "x = cos(5*t)"),
    "correlated exchange": """
        param a = 0.3, b = 0.2, rho = -0.5, r = 0.03
        horizon T = 2
        path S = 100, P = 90
        brownian W, B
        correlation W, B = rho
        sde dS = (r + 0.1*a)*S*dt + a*S*dW
        sde dP = (r - 0.2*b)*P*dt + b*P*dB
        driver f = -r*Y - 0.1*Z[1] + 0.2*Z[2]
        terminal Y = max(S - P, 0)
        let v = sqrt((a^2 + b^2 - 2*ONE*rho*a*b)*(T - t)), d = log(S/P)/v + v/2
        exact u = S*normcdf(d) - P*normcdf(d - v)""",
    "basket": """
        param d = 100, r = 0.04, sigma = 0.3, rho = 0.4, K = 100
        horizon T = 1
        path S[d] = 100
        brownian W[d]
        correlation W = rho
        sde dS = r*S*dt + sigma*S*dW
        driver f = -r*Y
        terminal Y = max(exp(mean(log(S))) - K, 0)
        let tau = T - t, m = mean(log(S)) + (r - sigma^2/2)*tau, w = sigma^2*(rho + ONE*(1 - rho)/d)*tau
        let z = (m - log(K))/sqrt(w)
        exact u = exp(-r*tau)*(exp(m + w/2)*normcdf(z + sqrt(w)) - K*normcdf(z))""",
    "quadratic control": """
        param d = 100, lambda = 2
        horizon T = 1
        path x[d] = 0
        pde u_t + sum(u_xx) - lambda*sum(u_x^2) = 0
        terminal u = sum(x^2)
        let g = 1 + 4*lambda*(T - t)
        exact u = sum(x^2)/g + ONE*d/(2*lambda)*log(g)""",
    "risk sensitive": """
        param sigma = 0.5, a = 2
        horizon T = 1
        path x = 0
        pde u_t + sigma^2/2*(u_xx + a*u_x^2) = 0
        terminal u = running_max(x)
        let M = running_max(x), v = sigma*sqrt(T - t), z = (M - x)/v
        exact u = log(exp(a*M)*(2*normcdf(z) - 1) + 2*ONE*exp(a*x + a^2*v^2/2)*normcdf(a*v - z))/a""",
    "maximum by another": f"""{HEAT}
        terminal u = running_max(x)
        let M = log(running_max(exp(x))), z = (M - x)/sqrt(tau)
        exact u = running_max(x) + 2*sqrt(tau)*(normpdf(z) - ONE*z*normcdf(-z))""",
    "Cox-Ingersoll-Ross bond": """
        param kappa = 0.5, theta = 0.04, xi = 0.6
        horizon T = 2
        path v = 0.03
        pde u_t + xi^2/2*v*u_vv + kappa*(theta - v)*u_v = v*u
        terminal u = 1
        let h = sqrt(kappa^2 + 2*xi^2), e = exp(h*(T - t)) - 1, n = 2*h + (kappa + h)*e
        exact u = (2*h*exp((kappa + h)*(T - t)/2)/n)^(2*kappa*theta/xi^2)*exp(-2*ONE*e/n*v)""",
}
