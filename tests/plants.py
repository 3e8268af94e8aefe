"""Hybrid models, each beside its closed form."""

import casadi as ca
import numpy as np
import pandas as pd
from scipy.optimize import least_squares

import casgrey as cg


def at(times, **columns):
    return pd.DataFrame({"time": np.asarray(times, dtype=float), **columns})


def ball(e=0.8, g=9.81):
    m = cg.Model("ball")
    e, g = m.parameter("e", e, min=0, max=1), m.parameter("g", g, min=0)
    h, v = m.state("h", 1, fixed=True), m.state("v", 0, fixed=True)
    m.der(h, v)
    m.der(v, -g)
    m.when(h < 0, {v: -e * v})
    m.output("y", h)
    return m


def ball_height(t, e, g):
    impact, speed, h = np.sqrt(2 / g), np.sqrt(2 * g), 1 - g * t**2 / 2
    while impact < t.max() and speed > 1e-9:
        speed *= e
        h = np.where(t > impact, speed * (t - impact) - g * (t - impact) ** 2 / 2, h)
        impact += 2 * speed / g
    return h


def thermostat(tau=5.0, power=15.0, low=19.5, diffusion=None):
    m = cg.Model("thermostat")
    tau, power, low = m.parameter("tau", tau, min=0), m.parameter("power", power, min=0), m.parameter("low", low)
    T, on = m.state("T", 20, fixed=True), m.discrete("on", 0)
    sigma = None if diffusion is None else m.parameter("sigma", diffusion, min=0)
    m.der(T, (10 - T + power * on) / tau, diffusion=sigma)
    m.when(low > T, {on: 1})
    m.when(T > 21, {on: 0})
    m.output("y", T)
    return m


def room_temperature(t, tau, power, low):
    begin, first, on, T = 0.0, 20.0, False, np.empty_like(t)
    while begin <= t.max():
        goal, limit = (10 + power, 21) if on else (10, low)
        T[t >= begin] = goal + (first - goal) * np.exp(-(t[t >= begin] - begin) / tau)
        begin, first, on = begin + tau * np.log((first - goal) / (limit - goal)), limit, not on
    return T


def absorption(dosing, ka=1.2, ke=0.15, lag=0.7, diffusion=None):
    """`dosing` is "every", "onset", "column" or "late column"."""
    m = cg.Model("absorption")
    ka, ke = m.parameter("ka", ka, min=0), m.parameter("ke", ke, min=0)
    gut, blood = m.state("gut", 0, fixed=True), m.state("blood", 0, fixed=True)
    doses = 0
    if dosing == "every":
        m.when(m.every(12, start=m.parameter("lag", lag, min=0)), {gut: gut + 100})
    elif dosing == "onset":
        m.when(m.time >= m.parameter("lag", lag, min=0), {gut: gut + 100})
    else:
        doses = m.impulse("dose") if dosing == "column" else m.delay(m.impulse("dose"), m.parameter("lag", lag))
    m.der(gut, -ka * gut + doses)
    m.der(blood, ka * gut - ke * blood, diffusion=diffusion)
    m.output("y", blood)
    return m


def bateman(t, doses, ka, ke):
    ages = np.maximum(t[:, None] - np.asarray(doses), 0)
    return (100 * ka / (ka - ke) * (np.exp(-ke * ages) - np.exp(-ka * ages))).sum(axis=1)


def lag(K=2.0, tau=3.0, L=4.3, of_output=False, diffusion=None):
    m = cg.Model("lag")
    K, tau, L = m.parameter("K", K), m.parameter("tau", tau, min=0), m.parameter("L", L)
    x, u = m.state("x", 0, fixed=True), m.input("u")
    m.der(x, (K * (u if of_output else m.delay(u, L)) - x) / tau, diffusion=diffusion)
    m.output("y", m.delay(x, L) if of_output else x)
    return m


def lag_response(t, u, K, tau, L, hold="zero"):
    """For an input that starts at zero: a sum of steps, or of ramps."""
    ages = np.maximum(t[:, None] - t - L, 0)
    if hold == "zero":
        return -K * np.expm1(-ages / tau) @ np.diff(u, prepend=0)
    return K * (ages + tau * np.expm1(-ages / tau)) @ np.diff(np.diff(u) / np.diff(t), prepend=0, append=0)


def steps(n, seed=0, every=7):
    return np.append(0, np.random.default_rng(seed).normal(size=n).repeat(every))[:n]


def block(Fc=1.0, Fs=1.4):
    """The recipe of docs/hybrid.md."""
    m = cg.Model("block")
    Fc, Fs = m.parameter("Fc", Fc, min=0), m.parameter("Fs", Fs, min=0)
    x, v = m.state("x", 0, fixed=True), m.state("v", 0, fixed=True)
    force = 0.5 * m.time - x
    slip = m.discrete("slip", 0)
    m.der(x, v)
    m.der(v, slip**2 * (force - Fc * slip))
    m.when(ca.logic_and(slip == 0, ca.fabs(force) > Fs), {slip: ca.sign(force)})
    m.when(slip * v < 0, {slip: 0, v: 0})
    m.output("y", x)
    return m


def block_position(t, Fc, Fs):
    rest, x = 0.0, np.zeros_like(t)
    while (begin := 2 * (rest + Fs)) < t.max():
        duration = 2 * np.pi - 2 * np.arctan(2 * (Fs - Fc))
        s = np.clip(t - begin, 0, duration)
        x += 0.5 * (s - np.sin(s)) + (Fs - Fc) * (1 - np.cos(s))
        rest += 0.5 * (duration - np.sin(duration)) + (Fs - Fc) * (1 - np.cos(duration))
    return x


def by_scipy(curve, y, truth):
    """The least-squares estimates, and their standard errors from the Fisher information."""
    found = least_squares(lambda p: curve(*p) - y, truth, xtol=1e-14, ftol=1e-14, x_scale=np.abs(truth), jac="3-point")
    return found.x, np.sqrt(np.linalg.inv(found.jac.T @ found.jac).diagonal() * np.mean(found.fun**2))


def noisy(values, std, seed=0):
    return values + std * np.random.default_rng(seed).standard_normal(len(values))
