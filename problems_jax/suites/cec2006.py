"""The 24 constrained problems of CEC 2006.

By J. J. Liang, T. P. Runarsson, E. Mezura-Montes, M. Clerc, P. N. Suganthan, C. A. Coello Coello and K. Deb.
Variables are numbered from 1, as in their report. Best known values allow |h| ≤ 1e-4.
"""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array

from problems_jax.problem import Problem
from problems_jax.suites.definition import Definition, Outputs, match_name, values


def _g01(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _ = x
    g = [
        2 * x1 + 2 * x2 + x10 + x11 - 10,
        2 * x1 + 2 * x3 + x10 + x12 - 10,
        2 * x2 + 2 * x3 + x11 + x12 - 10,
        x10 - 8 * x1,
        x11 - 8 * x2,
        x12 - 8 * x3,
        x10 - 2 * x4 - x5,
        x11 - 2 * x6 - x7,
        x12 - 2 * x8 - x9,
    ]
    return values(5 * jnp.sum(x[:4] - x[:4] ** 2) - jnp.sum(x[4:]), g)


def _g02(x: Array) -> Outputs:
    squares = jnp.cos(x) ** 2
    weights = jnp.arange(1, x.size + 1, dtype=x.dtype)
    f = -jnp.abs(jnp.sum(squares**2) - 2 * jnp.prod(squares)) / jnp.sqrt(jnp.sum(weights * x**2))
    return values(f, g=[0.75 - jnp.prod(x), jnp.sum(x) - 7.5 * x.size])


def _g03(x: Array) -> Outputs:
    return values(-(x.size ** (x.size / 2)) * jnp.prod(x), h=[jnp.sum(x**2) - 1])


def _g04(x: Array) -> Outputs:
    x1, x2, x3, x4, x5 = x
    f = 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141
    u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return values(f, g=[u - 92, -u, v - 110, 90 - v, w - 25, 20 - w])


def _g05(x: Array) -> Outputs:
    x1, x2, x3, x4 = x
    f = 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3
    h = [
        1000 * (jnp.sin(-x3 - 0.25) + jnp.sin(-x4 - 0.25)) + 894.8 - x1,
        1000 * (jnp.sin(x3 - 0.25) + jnp.sin(x3 - x4 - 0.25)) + 894.8 - x2,
        1000 * (jnp.sin(x4 - 0.25) + jnp.sin(x4 - x3 - 0.25)) + 1294.8,
    ]
    return values(f, [x3 - x4 - 0.55, x4 - x3 - 0.55], h)


def _g06(x: Array) -> Outputs:
    x1, x2 = x
    g = [100 - (x1 - 5) ** 2 - (x2 - 5) ** 2, (x1 - 6) ** 2 + (x2 - 5) ** 2 - 82.81]
    return values((x1 - 10) ** 3 + (x2 - 20) ** 3, g)


def _g07(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    f = x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + (x3 - 10) ** 2 + 4 * (x4 - 5) ** 2 + (x5 - 3) ** 2
    f += 2 * (x6 - 1) ** 2 + 5 * x7**2 + 7 * (x8 - 11) ** 2 + 2 * (x9 - 10) ** 2 + (x10 - 7) ** 2 + 45
    g = [
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]
    return values(f, g)


def _g08(x: Array) -> Outputs:
    x1, x2 = x
    f = -(jnp.sin(2 * math.pi * x1) ** 3) * jnp.sin(2 * math.pi * x2) / (x1**3 * (x1 + x2))
    return values(f, g=[x1**2 - x2 + 1, 1 - x1 + (x2 - 4) ** 2])


def _g09(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7 = x
    f = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2
    f += 10 * x5**6 + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7
    g = [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]
    return values(f, g)


def _g10(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    g = [
        0.0025 * (x4 + x6) - 1,
        0.0025 * (x5 + x7 - x4) - 1,
        0.01 * (x8 - x5) - 1,
        x1 * (100 - x6) + 833.33252 * x4 - 83333.333,
        x2 * (x4 - x7) + 1250 * (x5 - x4),
        x3 * (x5 - x8) + 2500 * (500 - x5),
    ]
    return values(x1 + x2 + x3, g)


def _g11(x: Array) -> Outputs:
    x1, x2 = x
    return values(x1**2 + (x2 - 1) ** 2, h=[x2 - x1**2])


def _g12(x: Array) -> Outputs:
    # Feasible inside any of 9³ balls on a grid; the nearest centre is found by rounding.
    centre = jnp.clip(jnp.round(x), 1, 9)
    return values(jnp.sum((x - 5) ** 2) / 100 - 1, g=[jnp.sum((x - centre) ** 2) - 0.0625])


def _g13(x: Array) -> Outputs:
    x1, x2, x3, x4, x5 = x
    return values(jnp.exp(jnp.prod(x)), h=[jnp.sum(x**2) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1])


def _g14(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    c = [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179]
    h = [x1 + 2 * x2 + 2 * x3 + x6 + x10 - 2, x4 + 2 * x5 + x6 + x7 - 1, x3 + x7 + x8 + 2 * x9 + x10 - 1]
    return values(jnp.sum(x * (jnp.array(c, x.dtype) + jnp.log(x / jnp.sum(x)))), h=h)


def _g15(x: Array) -> Outputs:
    x1, x2, x3 = x
    f = 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * x2 - x1 * x3
    return values(f, h=[jnp.sum(x**2) - 25, 8 * x1 + 14 * x2 + 7 * x3 - 56])


def _g16(x: Array) -> Outputs:
    x1, x2, x3, x4, x5 = x
    y1 = x2 + x3 + 41.6
    y2 = 12.5 / (0.024 * x4 - 4.62) + 12
    y3 = x1 * (0.0003535 * x1 + 0.5311 + 0.08705 * y2) / (0.052 * x1 + 78 + 0.002377 * y2 * x1)
    y4 = 19 * y3
    c4 = 0.04782 * (x1 - y3) + 0.1956 * (x1 - y3) ** 2 / x2 + 0.6376 * y4 + 1.594 * y3
    y5 = (x1 - y3 - y4) * (0.95 - c4 / (100 * x2))
    y6 = x1 - y5 - y4 - y3
    c8 = 0.995 * (y5 + y4)
    y7 = c8 / y1
    y8 = c8 / 3798
    y9 = 96.82 / (y7 - 0.0663 * y7 / y8 - 0.3153) + 0.321 * y1
    y10 = 1.29 * y5 + 1.258 * y4 + 2.29 * y3 + 1.71 * y6
    y11 = 1.71 * x1 - 0.452 * y4 + 0.58 * y3
    c12 = 0.995 * y10 + 1998
    y12 = 12.3 / 752.3 * x1 + 1.75 * 0.995 * y2 * x1 / c12
    y13 = c12 - 1.75 * y2
    y14 = 3623 + 64.4 * x2 + 58.4 * x3 + 146312 / (y9 + x5)
    y15 = y13 / (0.995 * y10 + 60.8 * x2 + 48 * x4 - 0.1121 * y14 - 5095)
    y16 = 148000 - 331000 * y15 + 40 * y13 - 61 * y15 * y13
    y17 = 14130000 - 1328 * y10 - 531 * y11 + (2324 * y10 - 28740000 * y2) / c12
    f = 0.000117 * y14 + 0.1365 + 0.00002358 * y13 + 0.000001502 * y16 + 0.0321 * y12 + 0.004324 * y5
    f += 0.0001 * (y13 / y15 - y13 / 0.52) / (1.104 - 0.72 * y15) + 37.48 * y2 / c12 - 0.0000005843 * y17
    g = [0.28 / 0.72 * y5 - y4, x3 - 1.5 * x2, 3496 * y2 / c12 - 21, 110.6 + y1 - 62212 / (y9 + x5)]
    for low, y, high in [
        (213.1, y1, 405.23),
        (17.505, y2, 1053.6667),
        (11.275, y3, 35.03),
        (214.228, y4, 665.585),
        (7.458, y5, 584.463),
        (0.961, y6, 265.916),
        (1.612, y7, 7.046),
        (0.146, y8, 0.222),
        (107.99, y9, 273.366),
        (922.693, y10, 1286.105),
        (926.832, y11, 1444.046),
        (18.766, y12, 537.141),
        (1072.163, y13, 3247.039),
        (8961.448, y14, 26844.086),
        (0.063, y15, 0.386),
        (71084.33, y16, 140000),
        (2802713, y17, 12146108),
    ]:
        g += [low - y, y - high]
    return values(f, g)


def _g17(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6 = x
    cosine, sine = 0.90798 * math.cos(1.47588), 0.90798 * math.sin(1.47588)
    a1 = 300 + (cosine * x3**2 - x3 * x4 * jnp.cos(1.48477 - x6)) / 131.078
    a2 = (cosine * x4**2 - x3 * x4 * jnp.cos(1.48477 + x6)) / 131.078
    a5 = (sine * x4**2 - x3 * x4 * jnp.sin(1.48477 + x6)) / 131.078
    h4 = 200 + (sine * x3**2 - x3 * x4 * jnp.sin(1.48477 - x6)) / 131.078
    # The organisers' code prices a1 and a2, where their report prices x1 and x2. This follows the code.
    f = jnp.where(x1 < 300, 30, 31) * a1 + jnp.where(x2 < 100, 28, jnp.where(x2 < 200, 29, 30)) * a2
    return values(f, h=[a1 - x1, a2 - x2, a5 - x5, h4])


def _g18(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    g = [
        x3**2 + x4**2 - 1,
        x9**2 - 1,
        x5**2 + x6**2 - 1,
        x1**2 + (x2 - x9) ** 2 - 1,
        (x1 - x5) ** 2 + (x2 - x6) ** 2 - 1,
        (x1 - x7) ** 2 + (x2 - x8) ** 2 - 1,
        (x3 - x5) ** 2 + (x4 - x6) ** 2 - 1,
        (x3 - x7) ** 2 + (x4 - x8) ** 2 - 1,
        x7**2 + (x8 - x9) ** 2 - 1,
        x2 * x3 - x1 * x4,
        -x3 * x9,
        x5 * x9,
        x6 * x7 - x5 * x8,
    ]
    return values(-0.5 * (x1 * x4 - x2 * x3 + x3 * x9 - x5 * x9 + x5 * x8 - x6 * x7), g)


def _g19(x: Array) -> Outputs:
    array, matmul = partial(jnp.array, dtype=x.dtype), partial(jnp.matmul, precision="highest")
    a = array(
        [
            [-16, 0, -3.5, 0, 0, 2, -1, -1, 1, 1],
            [2, -2, 0, -2, -9, 0, -1, -2, 2, 1],
            [0, 0, 2, 0, -2, -4, -1, -3, 3, 1],
            [1, 0.4, 0, -4, 1, 0, -1, -2, 4, 1],
            [0, 2, 0, -1, -2.8, 0, -1, -1, 5, 1],
        ]
    )
    b = array([-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
    c = array(
        [
            [30, -20, -10, 32, -10],
            [-20, 39, -6, -31, 32],
            [-10, -6, 10, -6, -10],
            [32, -31, -6, 39, -20],
            [-10, 32, -10, -20, 30],
        ]
    )
    d, e = array([4, 8, 10, 6, 2]), array([-15, -27, -36, -18, -12])
    u, v = x[:10], x[10:]
    cv = matmul(c, v)
    return values(
        jnp.sum(v * cv + 2 * d * v**3) - jnp.sum(b * u), g=[matmul(a, u) - 2 * cv - 3 * d * v**2 - e]
    )


def _g20(x: Array) -> Outputs:
    array = partial(jnp.array, dtype=x.dtype)
    a = array([0.0693, 0.0577, 0.05, 0.2, 0.26, 0.55, 0.06, 0.1, 0.12, 0.18, 0.1, 0.09])
    b = array([44.094, 58.12, 58.12, 137.4, 120.9, 170.9, 62.501, 84.94, 133.425, 82.507, 46.07, 60.097])
    c = array([123.7, 31.7, 45.7, 14.7, 84.7, 27.7, 49.7, 7.1, 2.1, 17.7, 0.85, 0.64])
    d = array([31.244, 36.12, 34.784, 92.7, 82.7, 91.6, 56.708, 82.7, 80.8, 64.517, 49.4, 49.1])
    e = array([0.1, 0.3, 0.4, 0.3, 0.6, 0.3])
    u, v = x[:12], x[12:]
    both = u + v
    h = [
        v / (b * jnp.sum(v / b)) - c * u / (40 * b * jnp.sum(u / b)),
        jnp.sum(x) - 1,
        jnp.sum(u / d) + 0.7302 * 530 * 14.7 / 40 * jnp.sum(v / b) - 1.671,
    ]
    return values(jnp.sum(a * both), [jnp.hstack([both[:3], both[6:9]]) / (jnp.sum(x) + e)], h)


def _g21(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7 = x
    h = [
        (x4 - 300) * (x3 - 25 * (x5 - x6)),
        (100 - x4) * (x2 + 25 * x7 - 155.365),
        jnp.log(900 - x4) - x5,
        jnp.log(x4 + 300) - x6,
        jnp.log(700 - 2 * x4) - x7,
    ]
    return values(x1, [35 * (x2**0.6 + x3**0.6) - x1], h)


def _g22(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13, x14, x15, x16, x17, x18, x19, x20, x21, x22 = x
    h = [
        x5 - 1e5 * x8 + 1e7,
        x6 + 1e5 * x8 - 1e5 * x9,
        x7 + 1e5 * x9 - 5e7,
        x5 + 1e5 * x10 - 3.3e7,
        x6 + 1e5 * x11 - 4.4e7,
        x7 + 1e5 * x12 - 6.6e7,
        x5 - 120 * x2 * x13,
        x6 - 80 * x3 * x14,
        x7 - 40 * x4 * x15,
        x8 - x11 + x16,
        x9 - x12 + x17,
        jnp.log(x10 - 100) - x18,
        jnp.log(300 - x8) - x19,
        jnp.log(x16) - x20,
        jnp.log(400 - x9) - x21,
        jnp.log(x17) - x22,
        x13 * (x18 - x19) - x8 - x10 + 400,
        x14 * (x20 - x21) + x8 - x9 - x11 + 400,
        x15 * (x22 - 4.60517) + x9 - x12 + 100,
    ]
    return values(x1, [x2**0.6 + x3**0.6 + x4**0.6 - x1], h)


def _g23(x: Array) -> Outputs:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    g = [x9 * x3 + 0.02 * x6 - 0.025 * x5, x9 * x4 + 0.02 * x7 - 0.015 * x8]
    h = [x1 + x2 - x3 - x4, 0.03 * x1 + 0.01 * x2 - x9 * (x3 + x4), x3 + x6 - x5, x4 + x7 - x8]
    return values(6 * x1 + 16 * x2 + 10 * (x6 + x7) - 9 * x5 - 15 * x8, g, h)


def _g24(x: Array) -> Outputs:
    x1, x2 = x
    return values(-x1 - x2, g=[x2 - 2 - 2 * (x1 * (x1 - 2)) ** 2, x2 - 4 * ((x1 - 1) * (x1 - 3)) ** 2])


_define = partial(Definition, source="Liang et al., CEC 2006 constrained suite")

PROBLEMS = {
    "g01": _define(_g01, [0] * 13, [1] * 9 + [100, 100, 100, 1], -15.0, "Quadratic; 9 inequalities"),
    "g02": _define(_g02, [0] * 20, [10] * 20, -0.8036191041255873, "Nonlinear; 2 inequalities"),
    "g03": _define(_g03, [0] * 10, [1] * 10, -1.0005001000100013, "Polynomial; 1 equality"),
    "g04": _define(
        _g04, [78, 33, 27, 27, 27], [102, 45, 45, 45, 45], -30665.538671783317, "Quadratic; 6 inequalities"
    ),
    "g05": _define(
        _g05,
        [0, 0, -0.55, -0.55],
        [1200, 1200, 0.55, 0.55],
        5126.4967140071,
        "Cubic; 2 inequalities, 3 equalities",
    ),
    "g06": _define(_g06, [13, 0], [100, 100], -6961.813875580138, "Cubic; 2 inequalities"),
    "g07": _define(_g07, [-10] * 10, [10] * 10, 24.30620906817991, "Quadratic; 8 inequalities"),
    "g08": _define(_g08, [0, 0], [10, 10], -0.09582504141803586, "Nonlinear; 2 inequalities"),
    "g09": _define(_g09, [-10] * 7, [10] * 7, 680.630057374402, "Polynomial; 4 inequalities"),
    "g10": _define(
        _g10,
        [100, 1000, 1000] + [10] * 5,
        [10000, 10000, 10000] + [1000] * 5,
        7049.248020528668,
        "Linear; 6 inequalities",
    ),
    "g11": _define(_g11, [-1, -1], [1, 1], 0.7499, "Quadratic; 1 equality"),
    "g12": _define(_g12, [0] * 3, [10] * 3, -1.0, "Quadratic; 1 inequality"),
    "g13": _define(
        _g13,
        [-2.3, -2.3, -3.2, -3.2, -3.2],
        [2.3, 2.3, 3.2, 3.2, 3.2],
        0.05394151404189802,
        "Nonlinear; 3 equalities",
    ),
    "g14": _define(_g14, [0] * 10, [10] * 10, -47.764888459491466, "Nonlinear; 3 equalities"),
    "g15": _define(_g15, [0] * 3, [10] * 3, 961.7150222899609, "Quadratic; 2 equalities"),
    "g16": _define(
        _g16,
        [704.4148, 68.6, 0, 193, 25],
        [906.3855, 288.88, 134.75, 287.0966, 84.1988],
        -1.9051552585347862,
        "Nonlinear; 38 inequalities",
    ),
    "g17": _define(
        _g17,
        [0, 0, 340, 340, -1000, 0],
        [400, 1000, 420, 420, 1000, 0.5236],
        8853.539674806483,
        "Discontinuous; 4 equalities",
    ),
    "g18": _define(_g18, [-10] * 8 + [0], [10] * 8 + [20], -0.8660254037844387, "Quadratic; 13 inequalities"),
    "g19": _define(_g19, [0] * 15, [10] * 15, 32.65559295024632, "Cubic; 5 inequalities"),
    "g20": _define(
        _g20, [0] * 24, [10] * 24, None, "Linear; 6 inequalities, 14 equalities; no feasible point known"
    ),
    "g21": _define(
        _g21,
        [0, 0, 0, 100, 6.3, 5.9, 4.5],
        [1000, 40, 40, 300, 6.7, 6.4, 6.25],
        193.72451007003497,
        "Linear; 1 inequality, 5 equalities",
    ),
    "g22": _define(
        _g22,
        [0] * 7 + [100, 100, 100.01, 100, 100, 0, 0, 0, 0.01, 0.01] + [-4.7] * 5,
        [
            20000,
            1000000,
            1000000,
            1000000,
            40000000,
            40000000,
            40000000,
            299.99,
            399.99,
            300,
            400,
            600,
            500,
            500,
            500,
            300,
            400,
        ]
        + [6.25] * 5,
        236.43097550400105,
        "Linear; 1 inequality, 19 equalities",
    ),
    "g23": _define(
        _g23,
        [0] * 8 + [0.01],
        [300, 300, 100, 200, 100, 300, 100, 200, 0.03],
        -400.0550999999997,
        "Linear; 2 inequalities, 4 equalities",
    ),
    "g24": _define(_g24, [0, 0], [3, 4], -5.50801327159536, "Linear; 2 inequalities"),
}


def cec2006(name: str) -> Problem:
    """A problem of the CEC 2006 constrained suite, "g01" to "g24".

    - Best known values use the tolerance on equalities: g11 has 0.7499, where the exact one gives 0.75.
    - g17 and its best known value follow the organisers' code, as pygmo does. Their report prices x1 and x2,
      and the code what h1 and h2 equate them to. Within the tolerance, the report's form reaches 0.006 lower.
    - g02, g08, g14, g20 and g22 return NaN or infinity at some points on the edge of their boxes.

    Args:
        name: in any letter case.

    Returns:
        The `Problem`.

    Raises:
        ValueError: for an unknown name.
    """
    name = match_name(name, PROBLEMS, "CEC 2006 problem")
    return PROBLEMS[name].problem(f"cec2006/{name}")
