"""Obstacle problems that are small enough for the lattice, which so gives regression a truth."""

MARKET = """param r = 0.06, sigma = 0.2, K = 40  horizon T = 1  path S = 36
pde u_t + sigma^2/2*S^2*u_SS + r*S*u_S = r*u
let put = max(K - S, 0)
"""
BERMUDAN_PUT = MARKET + "obstacle u >= put on linspace(T/50, T, 50)  terminal u = 0"
HESTON_PUT = """param r = 0.1  horizon T = 0.25  path S = 10, v = 0.0625  brownian W, B  correlation W, B = 0.1
sde dS = r*S*dt + sqrt(v)*S*dW
sde dv = 5*(0.16 - v)*dt + 0.9*sqrt(v)*dB
driver f = -r*Y  obstacle Y >= max(10 - S, 0)  terminal Y = 0
"""
SMALL = {
    "bermudan_put": BERMUDAN_PUT,
    "american_put": MARKET + "obstacle u >= put  terminal u = 0",
    "american_lookback": MARKET + "obstacle u >= running_max(S) - S  terminal u = 0",
    "american_asian": MARKET + "obstacle u >= max(36 - average(S), 0)  terminal u = 0",
    "american_heston": HESTON_PUT,
    "best_of_two": """horizon T = 3  path S[2] = 100  brownian W[2]  sde dS/S = -0.05*dt + 0.2*dW  driver f = -0.05*Y
        obstacle Y >= max(max(S) - 100, 0) on linspace(T/9, T, 9)  terminal Y = 0""",
    "knock_out": MARKET + "obstacle u >= put  boundary u = 0 when S <= 34  terminal u = 0",
    "knock_in": MARKET + "obstacle u >= put*(running_min(S) < 32) on linspace(0.1, 1, 10)  terminal u = 0",
    "dividends": MARKET + "obstacle u >= max(S - 34, 0)  update S = max(S - 2, 0) on [0.25, 0.75]  terminal u = 0",
    "callable_note": MARKET
    + """obstacle u <= 36 on [0.25, 0.5, 0.75]  pay 1.5*(S > 32) on [0.25, 0.5, 0.75, 1]
        boundary u = 38 when S > 44 on [0.25, 0.5]  terminal u = min(S, 36)""",
}
